import numpy as np

def amplitudes(
    counts: np.ndarray,
    shape: np.ndarray,
    energy: np.ndarray,
    window: np.ndarray,
    background: np.ndarray,
    classes: np.ndarray | None,
    wings: object = None,
) -> tuple[np.ndarray, np.ndarray]: ...
def errors(
    expected: np.ndarray,
    shape: np.ndarray,
    energy: np.ndarray,
    window: np.ndarray,
    background: np.ndarray,
    classes: np.ndarray | None,
    wings: object = None,
) -> tuple[np.ndarray, np.ndarray]: ...
def weights(
    expected: np.ndarray,
    shape: np.ndarray,
    energy: np.ndarray,
    window: np.ndarray,
    background: np.ndarray,
    classes: np.ndarray | None,
    wings: object = None,
) -> np.ndarray: ...
