import numpy as np

def information(
    counts: np.ndarray,
    expected: np.ndarray,
    window: np.ndarray,
    energy: np.ndarray,
    parameters: np.ndarray,
    weight: np.ndarray,
    wings: object,
    stride: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...
