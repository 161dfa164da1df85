import numpy as np

def profiles(
    shape: np.ndarray, energy: np.ndarray, bins: int, wings: object = None
) -> np.ndarray: ...
def fit(
    counts: np.ndarray,
    window: np.ndarray,
    energy: np.ndarray,
    start: np.ndarray,
    prior_mean: np.ndarray,
    prior_precision: np.ndarray,
    bounds: np.ndarray,
    iterations: int,
    wings: object = None,
    background: np.ndarray | None = None,
    held: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]: ...
