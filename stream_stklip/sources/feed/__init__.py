"""Our own live protocol: `wire` reads packets, `sequencer` orders them and `timeline` makes batches."""

from stream_stklip.sources.feed.protocol_feed import ProtocolFeed

__all__ = ["ProtocolFeed"]
