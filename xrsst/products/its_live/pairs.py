"""Which layers of different cubes are the same image pair."""

import numpy as np
import pandas as pd

from xrsst.products.its_live.cube import ERRORS, IMAGES, MIDDLE, SENSOR


def united(tables: list[pd.DataFrame], *, by_errors: bool) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """Return each pair once, in order of arrival, and for each table its row of each pair or −1.

    Layers of one table are never merged. Where several are alike, as the granules of one pair of
    images are, the first in one table is the first in another.
    """
    if len(tables) == 1:
        return tables[0], [np.arange(len(tables[0]))]
    layers = pd.concat(tables, ignore_index=True).fillna(dict.fromkeys(SENSOR, ""))
    owners = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    alike = _numbers(layers, ERRORS if by_errors else ())
    order = pd.DataFrame({"owner": owners, "alike": alike, MIDDLE: layers[MIDDLE]})
    ranks = order.sort_values(MIDDLE, kind="stable").groupby(["owner", "alike"]).cumcount()
    pairs = pd.factorize(alike * len(layers) + ranks.sort_index().to_numpy())[0]
    firsts = np.unique(pairs, return_index=True)[1]
    rows = [np.full(len(firsts), -1) for _ in tables]
    for number, table in enumerate(tables):
        rows[number][pairs[owners == number]] = np.arange(len(table))
    return layers.iloc[firsts].reset_index(drop=True), rows


def in_common(table: pd.DataFrame, other: pd.DataFrame) -> np.ndarray:
    """Tell which layers come from two images that another table has a layer of."""
    numbers = _numbers(pd.concat([table, other], ignore_index=True), ())
    return np.isin(numbers[: len(table)], numbers[len(table) :])


def _numbers(layers: pd.DataFrame, others: tuple[str, ...]) -> np.ndarray:
    """Number layers by their images, and by some other columns."""
    # To the second, which is coarser than what a change of time units does to a date.
    keys = [layers[name].dt.round("s") for name in IMAGES]
    keys += [layers[name] for name in (*SENSOR, *others) if name in layers]
    return layers.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
