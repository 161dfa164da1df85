"""Our own files: atomic writes, versions and provenance."""
