"""Consumer keys for a stream of ids."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa
from numpy.typing import NDArray
from sqlalchemy import Connection

from tariffd.storage import bulk, catalog
from tariffd.storage.tables import consumers


class ConsumerKeys:
    """The store's ids, read once, however many chunks and files ask for keys."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._ids = catalog.consumer_ids(connection).cast(pa.string())

    def __len__(self) -> int:
        return len(self._ids)

    def keep_alive(self) -> None:
        """Show the server that the transaction is at work while a long feed is being read."""
        self._connection.execute(sa.select(1))

    def keys(self, ids: Sequence[pa.Array]) -> NDArray[np.int32]:
        """Give the keys of these ids, end to end, adding new consumers in the order of id."""
        coded = pc.dictionary_encode(pa.concat_arrays([part.cast(pa.string()) for part in ids]))
        distinct = coded.dictionary
        # Hashing the few asked for is quicker than hashing all that are known.
        asked = pc.index_in(self._ids, distinct).fill_null(-1).to_numpy()
        known = np.flatnonzero(asked >= 0)
        keys = np.full(len(distinct), -1, np.int32)
        keys[asked[known]] = known
        if len(new := np.flatnonzero(keys < 0)):
            new = new[pc.sort_indices(distinct.take(new)).to_numpy()]
            keys[new] = len(self) + np.arange(len(new))
            added = distinct.take(new)
            bulk.insert(
                self._connection, consumers, {"consumer_key": keys[new], "consumer_id": added}
            )
            self._ids = pa.concat_arrays([self._ids, added])
        return keys[coded.indices.to_numpy()]
