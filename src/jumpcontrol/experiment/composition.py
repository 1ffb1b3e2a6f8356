"""Hydra's composition, without its global instance, so that it also works inside a user's own Hydra app."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.utils import create_config_search_path
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode
from hydra.version import VersionBase, setbase
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from jumpcontrol.errors import InputError
from jumpcontrol.experiment.overrides import conf_folder


def config_loader() -> ConfigLoader:
    return ConfigLoaderImpl(create_config_search_path(str(conf_folder())))


def compose(overrides: Sequence[str]) -> DictConfig:
    """conf/ with normalised overrides applied, Hydra's own node included."""
    with _hydra_calls():
        return config_loader().load_configuration("config", list(overrides), RunMode.RUN)


def expand(overrides: Sequence[str]) -> list[list[str]]:
    """The overrides of each job of a sweep."""
    with _hydra_calls():
        parsed = OverridesParser.create(config_loader()).parse_overrides(list(overrides))
        return BasicSweeper.split_arguments(parsed, None)[0]


def plain_values(composed: DictConfig) -> dict[str, Any]:
    """Resolved, and without Hydra's node."""
    with _hydra_calls():
        values = {str(key): composed[key] for key in composed if key != "hydra"}
        return {k: OmegaConf.to_container(v, resolve=True) if OmegaConf.is_config(v) else v for k, v in values.items()}


def select(composed: DictConfig, key: str) -> str | None:
    with _hydra_calls():
        value = OmegaConf.select(composed, key)
        return None if value is None else str(value)


@contextmanager
def _hydra_calls() -> Iterator[None]:
    """Hydra as if the caller had not configured it, and its errors as one line."""
    version, store = cast(Any, VersionBase.instance()), ConfigStore.instance()
    callers = version.version_base, store.repo
    setbase("1.3")
    # A user's schema called "config" or "trainer/cpu" would be merged into our file of that name.
    store.repo = {name: node for name, node in store.repo.items() if name.startswith(("hydra", "_dummy"))}
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        reason = str(error) or str(error.__cause__)
        raise InputError(" ".join(reason.split("Config search path")[0].split())) from None
    finally:
        version.version_base, store.repo = callers
