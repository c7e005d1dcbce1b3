"""One libtorrent peer of a swarm in network namespaces.

    libtorrent_peer.py ADDRESS TORRENT seed SOURCE
    libtorrent_peer.py ADDRESS TORRENT get FOLDER PEER...

The first seed writes TORRENT. Each prints the seconds until it had everything, or "inf" if it
stalls, and then seeds.
"""

import sys
import time
import warnings
from pathlib import Path

from libtorrent_race import job, make_torrent, quiet_session

PORT = 6881
RECONNECT_SECONDS = 5
STALLED_SECONDS = 30


def main(address: str, torrent: Path, is_seed: bool, path: Path, peers: list[str]) -> None:
    warnings.simplefilter("ignore", DeprecationWarning)
    if not torrent.exists():
        torrent.write_bytes(make_torrent(path))
    session = quiet_session(f"{address}:{PORT}")
    while not session.is_listening():
        time.sleep(0.01)
    folder = path.parent if is_seed else path
    began = time.perf_counter()
    handle = session.add_torrent(job(torrent.read_bytes(), folder, is_seed=is_seed))
    connect_at, moved_at, done = began, began, 0
    while not (status := handle.status()).is_seeding:
        now = time.perf_counter()
        if status.total_done > done:
            moved_at, done = now, status.total_done
        if now > moved_at + STALLED_SECONDS:
            print(f"libtorrent stalled at {status.progress:.1%}", file=sys.stderr)
            break
        if now >= connect_at:
            connect_at += RECONNECT_SECONDS
            for peer in peers:
                handle.connect_peer((peer, PORT))
        time.sleep(0.01)
    print(time.perf_counter() - began if status.is_seeding else "inf", flush=True)
    while True:
        time.sleep(60)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), sys.argv[3] == "seed", Path(sys.argv[4]), sys.argv[5:])
