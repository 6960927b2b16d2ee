"""Print each requirement of setup.cfg that has a lower bound, pinned to that bound."""

import configparser
import re
from pathlib import Path

config = configparser.ConfigParser()
config.read(Path(__file__).parent.parent / "setup.cfg", encoding="utf-8")
extras = config["options.extras_require"]
stated = "\n".join([config["options"]["install_requires"], extras["opx"], extras["files"]])
print(*(f"{name}=={lowest}" for name, lowest in re.findall(r"([\w-]+)>=([\d.]+)", stated)))
