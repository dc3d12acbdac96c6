#!/usr/bin/env python3
"""A wrapper for rustc. It notes, beside a package's manifest, how cargo had it compiled."""

import json
import os
import sys
from pathlib import Path

if not os.environ.get("CARGO_CRATE_NAME", "build_script").startswith("build_script"):
    ours = ("CARGO_PKG_", "CARGO_MANIFEST_", "OUT_DIR")
    variables = {name: value for name, value in os.environ.items() if name.startswith(ours)}
    note = Path(os.environ["CARGO_MANIFEST_DIR"], f"{os.environ['CARGO_CRATE_NAME']}.json")
    note.write_text(json.dumps({"arguments": sys.argv[2:], "variables": variables}))
os.execvp(sys.argv[1], sys.argv[1:])
