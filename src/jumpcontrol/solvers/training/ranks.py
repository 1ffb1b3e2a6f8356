"""One run over several devices of a machine. The calling process is rank 0 and alone writes files.

Lightning's `ddp` and `ddp_spawn` launchers run the command line or the main module again, which would repeat a whole
sweep or a user's script, and `ddp_fork` cannot follow CUDA. Here the other ranks are handed one function to run.
"""

import os
import pickle
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

import cloudpickle
import torch
from torch import Tensor, distributed

from jumpcontrol.errors import DivergedError, InputError
from jumpcontrol.solvers.training.method import Team

_LOOPBACK = "127.0.0.1"
_PATIENCE = timedelta(minutes=10)
_DIVERGED = 3
# The path comes first, since the package and the user's modules may be importable only through it.
_START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from jumpcontrol.solvers.training.ranks import follow; follow(*pickle.load(sys.stdin.buffer))"
)


@contextmanager
def lead(devices: list[torch.device], work: Callable[[Team], object]) -> Iterator[Team]:
    """Start a process that runs `work` for each further device, and join them as rank 0."""
    if len(devices) == 1:
        yield Team()
        return
    if distributed.is_initialized():
        raise InputError("trainer.devices must be 1 in a program that has its own torch.distributed group")
    store = _open_store(len(devices))
    followers: list[subprocess.Popen[bytes]] = []
    try:
        for _ in devices[1:]:
            # In a session of its own, so that Ctrl-C reaches rank 0 alone.
            command = [sys.executable, "-c", _START]
            followers.append(subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True))
        for rank, follower in enumerate(followers, start=1):
            assert follower.stdin is not None
            with follower.stdin as pipe:
                pipe.write(pickle.dumps(sys.path) + cloudpickle.dumps((work, devices, rank, store.port)))
        while store.add("ready", 0) < len(followers):
            if any(follower.poll() is not None for follower in followers):
                raise RuntimeError("a process for one of trainer.devices could not start: its error is above")
            time.sleep(0.05)
        with _joined(store, devices, 0) as team:
            try:
                yield team
            finally:
                store.set("done", "")
    except RuntimeError as error:
        if not isinstance(error, DivergedError) and _DIVERGED in map(_exit_code, followers):
            raise DivergedError(store.get("cause").decode()) from None
        raise
    finally:
        for follower in followers:
            follower.kill()
            follower.wait()


def follow(work: Callable[[Team], object], devices: list[torch.device], rank: int, port: int) -> None:
    """What ranks 1 and up do. They end with rank 0, and leave it to rank 0 to say why."""
    store = distributed.TCPStore(_LOOPBACK, port, len(devices), False, timedelta(seconds=60))
    store.add("ready", 1)
    try:
        with _joined(store, devices, rank) as team:
            try:
                work(team)
            except DivergedError as error:
                store.set("cause", str(error))
                sys.exit(_DIVERGED)
            store.wait(["done"], _PATIENCE)  # leaving earlier could cut off the last exchange of rank 0
    except RuntimeError as error:
        if not isinstance(error, distributed.DistNetworkError) and "Connection" not in str(error):
            raise


def _open_store(size: int) -> distributed.TCPStore:
    """With a socket of its own making, the store would listen on every interface."""
    listener = socket.create_server((_LOOPBACK, 0))
    port = listener.getsockname()[1]
    return distributed.TCPStore(
        _LOOPBACK, port, size, True, _PATIENCE, wait_for_workers=False, master_listen_fd=listener.detach()
    )


@contextmanager
def _joined(store: distributed.Store, devices: list[torch.device], rank: int) -> Iterator[Team]:
    def average(tensor: Tensor) -> Tensor:
        total = tensor.detach().to(devices[rank], copy=True).contiguous()
        distributed.all_reduce(total)
        return (total / len(devices)).to(tensor.device)

    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    if devices[rank].type == "cuda":
        torch.cuda.set_device(devices[rank])
    backend = "nccl" if devices[rank].type == "cuda" else "gloo"
    distributed.init_process_group(backend, store=store, rank=rank, world_size=len(devices), timeout=_PATIENCE)
    try:
        yield Team(rank, len(devices), average)
    finally:
        distributed.destroy_process_group()


def _exit_code(follower: "subprocess.Popen[bytes]") -> int | None:
    with suppress(subprocess.TimeoutExpired):
        follower.wait(5)
    return follower.returncode
