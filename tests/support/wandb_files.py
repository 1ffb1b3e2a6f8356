"""W&B's offline run files, read back."""

import json
import struct
from dataclasses import dataclass, field

import wandb
from wandb.proto.wandb_internal_pb2 import Record

_FILE_HEADER, _HEADER, _BLOCK = 7, 7, 32768
_FULL, _LAST = 1, 4


@dataclass
class OfflineRun:
    id: str = ""
    group: str = ""
    config: dict = field(default_factory=dict)
    history: list = field(default_factory=list)
    summary: dict = field(default_factory=dict)
    axes: dict = field(default_factory=dict)
    artifacts: dict = field(default_factory=dict)
    exit_code: int | None = None


def offline_runs(folder):
    """One for each process that logged under the folder, oldest first."""
    wandb.teardown()  # its service may still be writing a run that has finished
    return [_read(path) for path in sorted(folder.rglob("offline-run-*/*.wandb"))]


def _read(path):
    run = OfflineRun()
    for record in _records(path.read_bytes()):
        match record.WhichOneof("record_type"):
            case "run":
                run.id, run.group = record.run.run_id, record.run.run_group
                run.config |= _values(record.run.config.update)
            case "history":
                run.history.append(_values(record.history.item))
            case "summary":
                run.summary |= _values(record.summary.update)
            case "metric":
                run.axes[record.metric.glob_name or record.metric.name] = record.metric.step_metric
            case "artifact":
                run.artifacts[record.artifact.type] = list(record.artifact.manifest.contents)
            case "exit":
                run.exit_code = record.exit.exit_code
    return run


def _values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def _records(data):
    """The file is a LevelDB log: blocks of chunks, each with a checksum, a length and a kind."""
    position, parts = _FILE_HEADER, b""
    while position + _HEADER <= len(data):
        if (room := _BLOCK - position % _BLOCK) < _HEADER:
            position += room
            continue
        _, length, kind = struct.unpack_from("<IHB", data, position)
        position += _HEADER + length
        parts += data[position - length : position]
        if kind in (_FULL, _LAST) and position <= len(data):
            yield Record.FromString(parts)
            parts = b""
