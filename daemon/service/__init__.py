"""The asyncio loop around the engine: sockets, the queue, signals and logs."""
