"""Finding keys that were added to the config, and that nothing reads."""

import re
from importlib.resources import files
from typing import Any

import yaml

from decentral_torch.checks import listing


def warning(config: dict[str, Any], unresolved: str) -> str:
    """A ``_target_`` is given all its keys, and refuses those that it does not know."""
    folder = files("decentral_torch.configs")
    known = yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8"))
    keys = [key for key in config if key not in known and not (folder / key).is_dir()]
    for group in ("algorithm", "backend"):
        file = folder / group / f"{config[group].get('name')}.yaml"
        if "_target_" not in config[group] and file.is_file():
            own = yaml.safe_load(file.read_text(encoding="utf-8"))
            keys += [f"{group}.{key}" for key in config[group] if key not in own]
    quoted = " ".join(re.findall(r"\$\{[^}]*", unresolved))
    keys = [k for k in keys if not re.search(rf"\b{re.escape(k.rpartition('.')[2])}\b", quoted)]
    return f"nothing reads {listing(keys)}; --help lists the keys" if keys else ""
