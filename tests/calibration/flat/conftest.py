from histogram_bench import make_bench  # noqa: F401
