"""Prints the seconds that libtorrent takes to hash SOURCE and to download it into COPY.

Both ends run here, on loopback, in its fastest set-up: a v1 torrent over plain TCP.
"""

import sys
import time
import warnings
from pathlib import Path

import libtorrent

PATIENCE_SECONDS = 600


def make_torrent(source: Path) -> bytes:
    listing = libtorrent.file_storage()
    libtorrent.add_files(listing, str(source))
    maker = libtorrent.create_torrent(listing, 0, libtorrent.create_torrent.v1_only)
    libtorrent.set_piece_hashes(maker, str(source.parent))
    return bytes(libtorrent.bencode(maker.generate()))


def quiet_session(address: str = "127.0.0.1:0") -> libtorrent.session:
    """A session that looks for nobody."""
    settings = libtorrent.high_performance_seed()
    settings["listen_interfaces"] = address
    settings["dht_bootstrap_nodes"] = ""
    settings["enable_dht"] = settings["enable_lsd"] = False
    settings["enable_upnp"] = settings["enable_natpmp"] = False
    settings["enable_incoming_utp"] = settings["enable_outgoing_utp"] = False
    return libtorrent.session(settings)


def job(torrent: bytes, folder: Path, *, is_seed: bool) -> libtorrent.add_torrent_params:
    params = libtorrent.add_torrent_params()
    params.ti = libtorrent.torrent_info(torrent)
    params.save_path = str(folder)
    params.flags &= ~(libtorrent.torrent_flags.paused | libtorrent.torrent_flags.auto_managed)
    if is_seed:
        params.flags |= libtorrent.torrent_flags.seed_mode
    return params


def main(source: Path, copy: Path) -> None:
    warnings.simplefilter("ignore", DeprecationWarning)
    began = time.perf_counter()
    torrent = make_torrent(source)
    hashed = time.perf_counter()

    seeder, leecher = quiet_session(), quiet_session()
    seeder.add_torrent(job(torrent, source.parent, is_seed=True))
    time.sleep(1)  # Its start is not counted.
    asked = time.perf_counter()
    download = leecher.add_torrent(job(torrent, copy, is_seed=False))
    download.connect_peer(("127.0.0.1", seeder.listen_port()))
    while not download.status().is_seeding:
        if time.perf_counter() > asked + PATIENCE_SECONDS:
            sys.exit("libtorrent stalled")
        time.sleep(0.01)
    print(hashed - began, time.perf_counter() - asked)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
