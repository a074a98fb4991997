"""The command line: Hydra's, with users' text quoted for it and its errors made short."""

import os
import signal
import sys
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf

from decentral_torch.checks import unknown
from decentral_torch.training.running.folder import default_folder
from decentral_torch.training.running.launch import complain, launch
from decentral_torch.training.running.processes import BAD_INPUT, explain

_TEXT = {
    "data.path",
    "data.target",
    "data.sheet",
    "data.delimiter",
    "data.decimal",
    "partition.column",
    "topology.path",
    "topology.delimiter",
    "topology.decimal",
    "resume",
    "hydra.run.dir",
    "hydra.sweep.dir",
}
_TEXT_LISTS = {"data.drop", "data.keep", "data.categorical", "data.missing"}


def main() -> None:
    verbose = os.environ.get("HYDRA_FULL_ERROR")
    sweep = bool({"-m", "--multirun"} & set(sys.argv))
    sys.argv[1:] = [quoted(argument, sweep) for argument in sys.argv[1:]]
    sys.path.append(os.getcwd())  # so that a _target_ can name the user's own module
    OmegaConf.register_new_resolver("run_folder", default_folder, replace=True)

    statuses = [0]

    def refuse(error: Exception) -> int:
        if verbose == "1":
            raise error
        complain(_short(error))
        return 2

    @hydra.main(
        config_path="pkg://decentral_torch.configs", config_name="config", version_base="1.3"
    )
    def application(config: DictConfig) -> None:
        _set_full_errors(verbose)
        try:
            status = _run(config)
        except BAD_INPUT as error:
            status = refuse(error)
        finally:
            _set_full_errors("1")
        statuses.append(status)
        if status > 128:  # a signal ends a sweep, but one job's failure does not
            sys.exit(status)

    _set_full_errors("1")  # Hydra then raises its errors, instead of printing them at length
    try:
        application()
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except BAD_INPUT as error:
        statuses.append(refuse(error))
    finally:
        _set_full_errors(verbose)
    if any(statuses):
        sys.exit(max(statuses))


def quoted(argument: str, sweep: bool) -> str:
    """Hydra's grammar refuses accents and brackets, and would read a column 2024 as a number."""
    key, _, value = argument.partition("=")
    if value in ("", "null") or value[0] in "'\"" or "${" in value:
        return argument
    if key.lstrip("+") in _TEXT:
        return f"{key}={','.join(map(_quote, value.split(',') if sweep else [value]))}"
    if key in _TEXT_LISTS and not (sweep and "],[" in value) and not {"['", '["'} & {value[:2]}:
        items = (value[1:-1] if value[0] + value[-1] == "[]" else value).split(",")
        return f"{key}=[{','.join(_quote(item.strip()) for item in items if item.strip())}]"
    return argument


def _quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _run(config: DictConfig) -> int:
    if missing := sorted(OmegaConf.missing_keys(config)):
        raise ValueError(f"give a value for {' and '.join(f'{key}=' for key in missing)}")
    runtime = HydraConfig.get().runtime
    choices = {k: v for k, v in runtime.choices.items() if v and not k.startswith("hydra/")}
    folder = Path(runtime.output_dir)
    folder = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
    plain: Any = OmegaConf.to_container(config, resolve=True)
    return launch(plain, folder, choices)


def _set_full_errors(value: str | None) -> None:
    if value is None:
        os.environ.pop("HYDRA_FULL_ERROR", None)
    else:
        os.environ["HYDRA_FULL_ERROR"] = value


def _short(error: Exception) -> str:
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return str(unknown(group, name, error.options))
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}; write key=value, with any odd text in quotes"
    if str(error).startswith("Could not override"):
        return f"{str(error).splitlines()[0]} There is no such key; --help lists them"
    return explain(error)
