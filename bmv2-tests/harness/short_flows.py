"""TCP flows of 50 KB, in one thread. The lab's own flows have two threads each.

    short_flows.py sink
    short_flows.py ADDRESS BITS_PER_SECOND SECONDS SEED

The source begins flows at random times, and prints how long each took, or null.
"""

import asyncio
import json
import random
import socket
import sys
import time

PORT, SIZE = 6000, 50_000


async def sink():
    async def read(reader, writer):
        await reader.read()
        writer.close()

    await (await asyncio.start_server(read, port=PORT, backlog=1000)).serve_forever()


async def flow(address):
    loop, began = asyncio.get_running_loop(), time.monotonic()
    with socket.socket() as client:
        client.setblocking(False)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
        await loop.sock_connect(client, (address, PORT))
        await loop.sock_sendall(client, bytes(SIZE))
        client.shutdown(socket.SHUT_WR)
        await loop.sock_recv(client, 1)
    return time.monotonic() - began


async def source(address, rate, seconds, seed):
    rng, flows, due = random.Random(seed), [], time.monotonic()
    end = due + seconds
    while (due := due + rng.expovariate(rate / (8 * SIZE))) < end:
        await asyncio.sleep(due - time.monotonic())
        flows.append(asyncio.create_task(flow(address)))
    await asyncio.wait(flows, timeout=1)
    print(json.dumps([one.result() if one.done() else None for one in flows]))


if __name__ == "__main__":
    asyncio.run(source(sys.argv[1], *map(float, sys.argv[2:])) if sys.argv[2:] else sink())
