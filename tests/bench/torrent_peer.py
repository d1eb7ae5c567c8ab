"""One libtorrent session, which talks only to 127.0.0.1. torrent.py runs it.

  seed DATA TORRENTS SIZE PIECE...  makes a file and a torrent for each piece size, says where it is
                                    in TORRENTS/seeder, and serves them until it is killed
  fetch DATA TORRENTS               downloads them all at once, and prints counts as JSON
  check DATA TORRENTS               fails unless every piece has the right hash
"""
import json
import os
import random
import signal
import sys
import time
from pathlib import Path

import libtorrent as lt

HOST = "127.0.0.1"
MIB = 1 << 20
BACKLOG_MAX = 4 * MIB
ALERTS = lt.alert.category_t
SETTINGS = {
    "listen_interfaces": f"{HOST}:0",
    "outgoing_interfaces": HOST,
    "enable_dht": False,
    "dht_bootstrap_nodes": "",
    "enable_lsd": False,
    "enable_upnp": False,
    "enable_natpmp": False,
    "enable_incoming_utp": False,
    "enable_outgoing_utp": False,
    "unchoke_slots_limit": -1,
    "max_out_request_queue": 32,
    # Left alone, it asks one fast seeder for long runs of pieces, which no swarm would give it.
    "auto_sequential": False,
    "whole_pieces_threshold": 0,
    "alert_mask": ALERTS.error_notification | ALERTS.piece_progress_notification,
    "alert_queue_size": 100000,
}


def make_torrent(file: Path, size: int, piece: int) -> bytes:
    noise = random.Random(file.name)
    with open(file, "wb") as out:
        for _ in range(size // MIB):
            out.write(noise.randbytes(MIB))
    files = lt.file_storage()
    lt.add_files(files, str(file))
    torrent = lt.create_torrent(files, piece, lt.create_torrent.v1_only)
    # It names no tracker, and being private it allows no exchange of peers.
    torrent.set_priv(True)
    lt.set_piece_hashes(torrent, str(file.parent))
    return bytes(lt.bencode(torrent.generate()))


def add_all(session: lt.session, data: Path, torrents: Path) -> list[lt.torrent_handle]:
    handles = []
    for path in sorted(torrents.glob("*.torrent")):
        params = lt.add_torrent_params()
        params.ti, params.save_path = lt.torrent_info(str(path)), str(data)
        params.flags &= ~(lt.torrent_flags.auto_managed | lt.torrent_flags.paused)
        handles.append(session.add_torrent(params))
    if not handles:
        raise SystemExit(f"{torrents} has no torrents")
    return handles


def next_alerts(session: lt.session) -> list[lt.alert]:
    """Waits a moment for some. Ends the program if one tells of a failure."""
    time.sleep(0.01)
    alerts = session.pop_alerts()
    for alert in alerts:
        if isinstance(alert, (lt.file_error_alert, lt.torrent_error_alert, lt.hash_failed_alert,
                              lt.listen_failed_alert)):
            raise SystemExit(alert.message())
    return alerts


def open_checked(session: lt.session, data: Path, torrents: Path) -> list[lt.torrent_handle]:
    """With no resume data, libtorrent hashes whatever is there."""
    handles = add_all(session, data, torrents)
    checking = (lt.torrent_status.checking_resume_data, lt.torrent_status.checking_files)
    while any(handle.status(0).state in checking for handle in handles):
        next_alerts(session)
    return handles


def check(session: lt.session, data: Path, torrents: Path) -> None:
    for handle in open_checked(session, data, torrents):
        info = handle.torrent_file()
        if bad := info.num_pieces() - handle.status(0).num_pieces:
            raise SystemExit(f"{data / info.name()}: {bad} pieces are missing or wrong")


def seed(session: lt.session, data: Path, torrents: Path, size: int, *pieces: int) -> None:
    for i, piece in enumerate(pieces):
        (torrents / f"{i}.torrent").write_bytes(make_torrent(data / str(i), size, piece))
    check(session, data, torrents)
    (torrents / "seeder.new").write_text(f"{os.getpid()} {session.listen_port()}")
    (torrents / "seeder.new").rename(torrents / "seeder")
    while True:
        time.sleep(1)
        next_alerts(session)


def fetch(session: lt.session, data: Path, torrents: Path) -> None:
    """At this speed libtorrent overruns its own limit on blocks that wait to be written, until it
    runs out of memory. So the seeder is stopped while there are many."""
    pid, port = map(int, (torrents / "seeder").read_text().split())
    seeder = os.pidfd_open(pid)
    handles = open_checked(session, data, torrents)
    for handle in handles:
        handle.connect_peer((HOST, port))
    wanted = sum(handle.torrent_file().num_pieces() for handle in handles)
    count, in_order, last = 0, 0, {}
    while count < wanted:
        session.post_session_stats()
        for alert in next_alerts(session):
            if isinstance(alert, lt.session_stats_alert):
                behind = alert.values["disk.queued_write_bytes"] > BACKLOG_MAX
                signal.pidfd_send_signal(seeder, signal.SIGSTOP if behind else signal.SIGCONT)
            elif isinstance(alert, lt.piece_finished_alert):
                count += 1
                in_order += last.get(alert.torrent_name) == alert.piece_index - 1
                last[alert.torrent_name] = alert.piece_index
    signal.pidfd_send_signal(seeder, signal.SIGCONT)
    print(json.dumps({"pieces": count, "in_order": in_order, "version": lt.__version__}))


def main() -> None:
    role, data, torrents, *numbers = sys.argv[1:]
    roles = {"seed": seed, "fetch": fetch, "check": check}
    roles[role](lt.session(SETTINGS), Path(data), Path(torrents), *map(int, numbers))


if __name__ == "__main__":
    main()
