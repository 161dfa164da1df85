import numpy as np

ROW: np.dtype
PIXEL: np.dtype

def draw_triggers(
    rows: np.ndarray,
    key: np.ndarray,
    pixels: np.ndarray,
    energy: np.ndarray,
    steady: np.ndarray,
    varying: np.ndarray,
    curve: np.ndarray | None,
    bursts: np.ndarray,
    physics: dict[str, float],
    start: float,
    stop: float,
    width: np.ndarray | None = None,
    tables: np.ndarray | None = None,
    state: np.ndarray | None = None,
    chance: np.ndarray | None = None,
) -> int: ...
