"""Adds the native forest loop to a wheel or an editable install, where it can be compiled."""

import runpy
import shutil
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging import tags

NATIVE = "kernels/forest/native"


class NativeLoop(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        source = Path(self.root, NATIVE)
        build = runpy.run_path(str(source / "build.py"))
        self._scratch = tempfile.mkdtemp()
        try:
            built = build["compile_all"](source if version == "editable" else Path(self._scratch))
        except build["BuildError"] as error:
            self.app.display_warning(f"bayesnp will sample its trees in JAX, since {error}")
            return
        if version != "editable":
            build_data["force_include"] |= {str(k): f"bayesnp/{NATIVE}/{k.name}" for k in built}
            # The library does not link to Python, so one wheel serves every version of it.
            platform = next(k for k in tags.platform_tags() if not k.startswith(("many", "musl")))
            build_data |= {"pure_python": False, "tag": f"py3-none-{platform}"}

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self._scratch)
