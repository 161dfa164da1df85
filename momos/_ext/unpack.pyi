import numpy as np

def unpack_gen2(
    data: np.ndarray,
    packets: np.ndarray,
    places: np.ndarray,
    resids: np.ndarray,
    length: int,
    scale: tuple[float, float, float],
    heard: np.ndarray,
    rows: np.ndarray,
) -> tuple[int, int, int, int]: ...
def unpack_gen3(
    words: np.ndarray,
    earliest: int,
    earliest_time: int,
    places: np.ndarray,
    resids: np.ndarray,
    length: int,
    scale: float,
    rows: np.ndarray,
) -> tuple[int, int, int, int]: ...
