"""The command line: Hydra's, with users' text quoted for it and its errors made short."""

import gc
import os
import re
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from decentral_torch import proxies
from decentral_torch.checks import digest, explain, is_out_of_memory, unknown
from decentral_torch.training.reporting.commands import print_any_text
from decentral_torch.training.running import torchrun
from decentral_torch.training.running.endings import BAD_INPUT, Ending, Endings, JobsFailed, Sweep
from decentral_torch.training.running.folder import default_folder

_QUOTES = "'\""
_TEXT = {
    "resume",
    "init",
    "evaluate",
    "data.labels",
    "data.file",
    "data.separator",
    "model.name",
    "hydra.run.dir",
    "hydra.sweep.dir",
    "partition.column",
}
_TEXT |= {f"data.{key}" for key in ("path", "target", "codebook", "sheet", "delimiter", "decimal")}
_TEXT |= {f"data.{key}" for key in ("group", "event", "exposure", "text", "tokenizer")}
_TEXT |= {f"topology.{key}" for key in ("path", "delimiter", "decimal")}
_TEXT |= {f"backend.{key}" for key in ("roster", "site", "key", "policy", "listen", "proxy")}
_LISTS = ("positive", "columns", "drop", "keep", "categorical", "missing", "predictors", "group")
_TEXT_LISTS = {f"data.{key}" for key in _LISTS} | {"private"}


OmegaConf.register_new_resolver("run_folder", default_folder, replace=True)


def main() -> None:
    print_any_text()
    verbose = os.environ.get("HYDRA_FULL_ERROR")
    typed = list(map(_without_password, sys.argv[1:]))
    sweep = any(map(_asks_for_sweep, typed))
    sys.argv[1:] = [quoted(argument, sweep) for argument in typed]
    sys.argv[1:1] = _of_the_evaluated_run(typed)
    unsplit = [each for each in typed if quoted(each, sweep) != quoted(each, True)]
    endings = Endings()
    here = os.getcwd()

    @hydra.main("pkg://decentral_torch.configs", "config", version_base="1.3")
    def application(config: DictConfig) -> None:
        if here not in sys.path:
            sys.path.append(here)  # so that a _target_ can name the user's own module
        job = HydraConfig.get()
        # Under torchrun, the first process keeps a sweep's records.
        is_kept = job.mode == RunMode.MULTIRUN and not torchrun.is_follower()
        ending = Ending(1, ("it was killed",))
        with _full_errors(verbose):
            try:
                if is_kept:
                    endings.record(job, ending)
                ending = _run(config, unsplit)
            except BAD_INPUT as error:
                ending = Ending.of(error, 2)
            except Exception as error:
                ending = Ending(1, (explain(error),))
                if not is_out_of_memory(error):
                    raise
                ending = Ending.of(error, 2)
            finally:
                if is_kept:
                    endings.record(job, ending)
        if endings.is_copy:
            if ending.status:
                raise JobsFailed(job.sweep.dir)
            return
        endings.add(ending)
        if ending.status > 128:  # a signal ends a sweep, but one job's failure does not
            sys.exit(ending.status)

    sys.path.append(here)
    try:
        with _full_errors("1"):  # Hydra then raises its errors, instead of printing them at length
            application()
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except JobsFailed as failed:
        Sweep.folder = Sweep.folder or Path(failed.args[0]).resolve()
        endings.status = 1
    except BAD_INPUT as error:
        if verbose == "1":
            raise
        endings.add(Ending(2, (_short(error),)))
    finally:
        if Sweep.folder:
            endings.conclude(Sweep.folder)
    if endings.status:
        sys.exit(endings.status)


def _without_password(argument: str) -> str:
    """Hydra would repeat it in its errors, and in a sweep's files."""
    key, _, value = argument.partition("=")
    if "prox" not in key.lower() or "@" not in value:
        return argument
    return f"{key}={_kept_apart(value.strip(value[0]) if value[0] in _QUOTES else value)}"


def _kept_apart(proxy: str) -> str:
    proxy, password = proxies.parted(proxy)
    os.environ.update({proxies.PASSWORD: password} if password else {})
    return proxy


def _of_the_evaluated_run(typed: list[str]) -> list[str]:
    """``evaluate=RUN`` takes the run's model, task and way of reading rows, unless given others."""
    given = dict(argument.lstrip("+").partition("=")[::2] for argument in typed)
    file = Path(given.get("evaluate", "").strip(_QUOTES), "config.yaml").expanduser()
    if not (given.get("evaluate") and file.is_file()):
        return []
    config = yaml.safe_load(file.read_text(encoding="utf-8"))
    data = config["data"]
    if "test_fraction" in data:  # a user's own files, which the run has trained on
        data["path"] = "???"
    data |= {key: None for key in ("group", "codebook", "val_fraction") if key in data}
    # The run's encoding has its columns, and the new rows may be laid out in another way.
    data |= {key: usual for key, usual in (("drop", []), ("by_site", False)) if data.get(key)}
    groups = [each for each in ("model", "data", "task") if config.get(each) and each not in given]
    name = f"of_run_{digest(str(config)):08x}"
    for group in groups:
        ConfigStore.instance().store(name, config[group], group)
    return [f"{group}={name}" for group in groups]


def _asks_for_sweep(argument: str) -> bool:
    flag = argument == "-m" or (len(argument) > 2 and "--multirun".startswith(argument))
    return flag or bool(re.fullmatch(r"\+*hydra\.mode=\W*(RunMode\.)?MULTIRUN\W*", argument))


def quoted(argument: str, sweep: bool) -> str:
    """Hydra's grammar refuses accents and brackets, and would read a column 2024 as a number."""
    key, _, value = argument.partition("=")
    if value in ("", "null") or value[0] in _QUOTES or "${" in value:
        return argument
    if key.lstrip("+") in ("data.reference", "data.missing") and value[0] == "{":
        parts = re.split("(?<=}),(?={)", value) if sweep else [value]
        return f"{key}={','.join(map(_quote, parts))}"
    is_list = key == "data.group" and value[:1] + value[-1:] == "[]"
    if key.lstrip("+") in _TEXT and not is_list:
        return f"{key}={','.join(map(_quote, value.split(',') if sweep else [value]))}"
    if key in _TEXT_LISTS and not (sweep and "],[" in value) and not {"['", '["'} & {value[:2]}:
        items = (value[1:-1] if value[0] + value[-1] == "[]" else value).split(",")
        return f"{key}=[{','.join(_quote(item.strip()) for item in items if item.strip())}]"
    return argument


def _quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _run(config: DictConfig, unsplit: list[str]) -> Ending:
    if unsplit and HydraConfig.get().mode == RunMode.MULTIRUN:
        raise ValueError(
            f"a config made this a sweep, so {unsplit[0]} may be one value or several; add "
            "--multirun to sweep over them, or put the value in quotes"
        )
    if missing := sorted(OmegaConf.missing_keys(config)):
        raise ValueError(f"give a value for {' and '.join(f'{key}=' for key in missing)}")
    runtime = HydraConfig.get().runtime
    choices = {k: v for k, v in runtime.choices.items() if v and not k.startswith("hydra/")}
    folder = Path(runtime.output_dir)
    folder = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
    plain: Any = OmegaConf.to_container(config, resolve=True)
    if proxy := plain["backend"].get("proxy"):  # from a config file, or a variable
        plain["backend"]["proxy"] = _kept_apart(str(proxy))
    # These two mean more when they are given, even at their defaults.
    given = {each.lstrip("+").partition("=")[0] for each in HydraConfig.get().overrides.task}
    if "steps" in given:
        plain["usual_steps"] = None
    if "topology" in given and "mend_ring" in plain["backend"] and "backend.mend_ring" not in given:
        plain["backend"]["mend_ring"] = False
    with _collector_paused():
        from decentral_torch.training.running import launch, unread
    # Hydra's own config may read a key too, as in the name of a sweep's folder.
    if unused := unread.warning(plain, f"{config} {HydraConfig.get()}"):
        print(f"warning: {unused}", flush=True)
    return launch.launch(plain, folder, choices)


@contextmanager
def _full_errors(value: str | None) -> Iterator[None]:
    def put(value: str | None) -> None:
        os.environ.pop("HYDRA_FULL_ERROR", None)
        os.environ.update({} if value is None else {"HYDRA_FULL_ERROR": value})

    before = os.environ.get("HYDRA_FULL_ERROR")
    put(value)
    try:
        yield
    finally:
        put(before)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Importing torch makes many objects and little garbage, so searching them only costs time."""
    was_on = gc.isenabled()
    first_time = "torch" not in sys.modules
    gc.disable()
    try:
        yield
    finally:
        if first_time:
            gc.freeze()
        if was_on:
            gc.enable()


def _short(error: Exception) -> str:
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return str(unknown(group, name, error.options))
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}; write key=value, with any odd text in quotes"
    if str(error).startswith("Could not override"):
        first = str(error).splitlines()[0]
        advice = "There is no such key; --help lists them"
        if key := re.search(r"'(\w+\.[\w.]+)'", first):
            advice += f". If only some choices of a sweep have it, write ++{key[1]}="
        return f"{first} {advice}"
    return explain(error)
