"""One server's rings: lookups from memory, and changes through the store."""

from collections.abc import Mapping, Sequence

from snowflaked.base.steps import in_slices
from snowflaked.rings.catalog import Built, Catalog
from snowflaked.rings.editor import (
    REPAIR,
    SERVERS,
    RingEditor,
    as_request,
    check_stored,
    not_found,
)
from snowflaked.rings.spec import (
    MAX_KEY_CHARACTERS,
    MAX_KEYS,
    MAX_NODES,
    RingSpec,
    check_ring_name,
)
from snowflaked.store.documents import Document, DocumentStore
from snowflaked_client.errors import InvalidRequest, Unavailable

# How long a call waits for a ring's first build. After 1 s, the Python client takes a server for frozen.
BUILD_WAIT_S = 0.8


class RingService:
    """Answers lookups from the rings in memory, which follow the store.

    Make it before the store starts, so that a stored ring that makes no sense counts as damaged.
    """

    def __init__(self, store: DocumentStore) -> None:
        self.keys_looked_up = 0
        self._stored: Mapping[str, Document] | None = None
        self._servers: Document | None = None
        self._catalog = Catalog()
        self._built = self._catalog.built
        self.editor = RingEditor(store, self._catalog)
        store.watch(self._store_changed, check_stored)

    async def wait_until_built(self, timeout_s: float = 1.0) -> None:
        """Waits for the rings to be built, so that a new server does not refuse its first lookups."""
        await self._catalog.settle(timeout_s)

    def is_building(self, ring: str) -> bool:
        """Whether a read of the ring would be refused only because its build has not ended."""
        return self._catalog.is_building(ring)

    async def wait_for(self, ring: str) -> None:
        """Waits while the ring `is_building`, for BUILD_WAIT_S at most."""
        if self.is_building(ring):
            await self._catalog.wait_for(ring, BUILD_WAIT_S)

    async def close(self) -> None:
        """Stops building rings."""
        await self._catalog.close()

    @property
    def built(self) -> Mapping[str, Built]:
        """The rings that can serve lookups now, by name."""
        return self._built

    @property
    def damaged(self) -> list[str]:
        """The stored rings that cannot be read, whether or not a last good copy serves."""
        return [name for name, document in (self._stored or {}).items() if document.problem]

    def set_servers(self, addresses: list[str]) -> None:
        """Sets the nodes of the ring of servers. With no address, that ring is unavailable."""
        body = RingSpec(dict.fromkeys(sorted(addresses)[:MAX_NODES], 1)).to_body() if addresses else None
        if self._servers is None or body != self._servers.body:
            self._servers = Document(body, self._servers.version + 1 if self._servers else 1)
            self._publish()

    def lookup(self, ring: str, key: str) -> str:
        """The key's owner. It never waits: a ring that is still being built is Unavailable."""
        built = self._built.get(ring) or self.find(ring)
        if len(key) > MAX_KEY_CHARACTERS:
            raise _long_key(key)
        self.keys_looked_up += 1
        return built.continuum.lookup(key)

    async def lookup_many(self, ring: str, keys: Sequence[str]) -> list[str]:
        """Each key's owner, all from one version of the ring."""
        await self.wait_for(ring)
        continuum = self.find(ring).continuum
        if len(keys) > MAX_KEYS:
            raise InvalidRequest(
                f"One call takes at most {MAX_KEYS:,} keys, not {len(keys):,}. Send them in batches.",
                MAX_KEYS,
            )
        if max(map(len, keys), default=0) > MAX_KEY_CHARACTERS:
            raise _long_key(max(keys, key=len))
        self.keys_looked_up += len(keys)
        return await in_slices(continuum.lookup_many(keys))

    async def lookup_replicas(self, ring: str, key: str, count: int) -> list[str]:
        """Up to `count` distinct nodes for the key, its owner first."""
        await self.wait_for(ring)
        continuum = self.find(ring).continuum
        if len(key) > MAX_KEY_CHARACTERS:
            raise _long_key(key)
        with as_request():
            replicas = await in_slices(continuum.lookup_replicas(key, count))
        self.keys_looked_up += 1
        return replicas

    def names(self) -> list[str]:
        """The names of all rings, built or not, in order."""
        if self._stored is None:
            raise _not_loaded()
        return sorted({*self._stored, SERVERS})

    def _store_changed(self, documents: Mapping[str, Document]) -> None:
        self._stored = documents
        self._publish()

    def _publish(self) -> None:
        self._catalog.follow({**(self._stored or {}), **({SERVERS: self._servers} if self._servers else {})})

    def find(self, name: str) -> Built:
        """The ring as lookups see it. Like `lookup`, it never waits."""
        if built := self._built.get(name):
            return built
        with as_request():
            check_ring_name(name)
        if name == SERVERS:
            raise Unavailable("This server does not know the live servers yet. Try again, or try another.")
        if self._stored is None:
            raise _not_loaded()
        if name not in self._stored:
            raise not_found(name)
        if self._stored[name].body is None:
            raise Unavailable(f"{self._stored[name].problem} This server has no good copy. {REPAIR}")
        raise Unavailable(f"This server is still building the ring {name!r}. Try again.")


def _not_loaded() -> Unavailable:
    return Unavailable("This server has not loaded its rings yet. Try again, or try another.")


def _long_key(key: str) -> InvalidRequest:
    return InvalidRequest(
        f"The key {key[:40]!r}… has {len(key):,} characters. Shorten it to {MAX_KEY_CHARACTERS:,} or fewer."
    )
