"""Damage to a lake's files, and a user who follows the advice that drspark then gives."""

import re
import shutil

from deltalake import DeltaTable

from tests.conftest import command

HARMS = ("lost", "empty", "cut", "changed")


def harm(file, how, random):
    content = file.read_bytes()
    at = random.randrange(1, len(content) - 1)
    if how == "lost":
        file.unlink()
    elif how == "changed":
        file.write_bytes(content[:at] + bytes([content[at] ^ random.randrange(1, 256)]) + content[at + 1 :])
    else:
        file.write_bytes(content[:at] if how == "cut" else b"")


def files_of_kind(lake, table, kind):
    folder = lake / table
    current = {uri.rpartition("/")[2] for uri in DeltaTable(folder).file_uris()}
    data = list(folder.rglob("part-*.parquet"))
    entries = sorted(folder.glob("_delta_log/*.json"))
    kinds = {
        "data": [file for file in data if file.name in current],
        "past data": [file for file in data if file.name not in current],
        "last entry": entries[-1:],
        "earlier entry": entries[:-1],
        "checkpoint": folder.glob("_delta_log/*.checkpoint.parquet"),
        "checksum": folder.glob("_delta_log/[0-9]*.crc"),
        "hint": folder.glob("_delta_log/_last_checkpoint"),
        "spare": (lake / "_spares" / table).glob("*.json.spare"),
    }
    # Names are random, so sizes make the order the same each time.
    return sorted(kinds[kind], key=lambda file: (file.stat().st_size, file.name))


def deliveries_asked_for(message):
    return re.findall(r"delivery \d+: .*/([^/]+), with readings from", message)


def follow_advice(run, advice, archive):
    """Does what it says, short of a backup, until `verify` is content. Returns all that was said on the way."""
    said = ""
    for _ in range(3):
        for name in deliveries_asked_for(advice):
            shutil.copy(archive / name, run.study.parent / "readings" / f"again {name}")
        if "send every delivery again, in order" in advice:
            shutil.copytree(archive, run.study.parent / "readings", dirs_exist_ok=True)
            (run.study.parent / "readings/correction.csv").unlink()
            assert command("ingest", run.study, "--force")[0] == 0
            shutil.copy(archive / "correction.csv", run.study.parent / "readings")
            code, printed, errors = command("ingest", run.study)
        else:
            # The first command that the advice names.
            options = re.search(r"`drspark verify STUDY (.+?)`", advice)[1].split()
            code, printed, errors = command("verify", run.study, *options)
        advice = printed + errors
        said += advice
        if code == 0:
            assert "The lake is whole" in (printed if "verify" in errors else command("verify", run.study)[1])
            return said
    raise AssertionError(f"The advice leads nowhere: {said}")
