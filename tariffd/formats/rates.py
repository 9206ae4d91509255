"""Time-of-use registers, such as day and night, as the channels that the quality rules add up.

Some files list every register for every interval; those are channels. Others list only the
register that was counting, and there an hour must not wait for the rest.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tariffd.domain.intake import Flag, RawReadings
from tariffd.formats.clock import Clock
from tariffd.formats.vocabulary import RATES

_REMEMBERED = 100_000  # readings of each register, which all others are compared with
_GENERAL_USE = 1  # the channel beside a controlled load


def with_rates_settled(
    chunks: Iterator[RawReadings], again: Callable[[], Iterator[RawReadings]], clock: Clock | None
) -> Iterator[RawReadings]:
    """Pass the chunks on, with registers that take turns made into one series.

    Each register comes on its own channel in `RATES`. ``again`` reads the file anew, which only a
    file with such registers needs.
    """
    channels: NDArray[np.uint8] | None = None
    for chunk in chunks:
        if chunk.channel.max(initial=0) < RATES.start:
            yield chunk
            continue
        if channels is None:
            channels = _channels(again(), clock)
        yield replace(chunk, channel=channels[chunk.channel])


def _channels(chunks: Iterator[RawReadings], clock: Clock | None) -> NDArray[np.uint8]:
    """What becomes of each channel."""
    channels = np.arange(RATES.stop, dtype=np.uint8)
    remembered: dict[int, NDArray[np.uint64]] = {}
    has_parts = False
    for chunk in chunks:
        imported = chunk.flags & Flag.EXPORT == 0
        has_parts |= bool((imported & (chunk.channel > 0) & (chunk.channel < RATES.start)).any())
        rated = (chunk.channel >= RATES.start) & ~np.isnan(chunk.value)
        owners = pd.util.hash_array(chunk.consumer_ids.to_numpy(zero_copy_only=False))
        places = owners[chunk.consumer] + (2 * chunk.stamp + imported).astype(np.uint64)
        for rate in np.unique(chunk.channel[rated]).tolist():
            own = places[rated & (chunk.channel == rate)]
            remembered[rate] = np.concatenate([remembered.get(rate, own[:0]), own])[:_REMEMBERED]
        for rate, known in remembered.items():
            others = np.flatnonzero(rated & (chunk.channel != rate))
            shared = np.unique(chunk.stamp[others[np.isin(places[others], known)]])
            # The register may change between the two passes of the autumn's repeated hour.
            if any(not (clock and clock.change_near(int(stamp))) for stamp in shared):
                return channels
    channels[RATES.start :] = _GENERAL_USE if has_parts else 0
    return channels
