"""Files that other programs wrote, against their known answers."""

import json
import os
import shlex
import subprocess
import sys

import pytest

from tests.support.helpers import COMMAND, CORPUS, needs_corpus

pytestmark = [needs_corpus, pytest.mark.slow]
CASES = json.loads((CORPUS / "cases.json").read_text(encoding="utf-8")) if CORPUS.is_dir() else []


@pytest.mark.parametrize("family", sorted({case["name"].partition("/")[0] for case in CASES}) or ["none"])
def test_real_files_give_their_known_answers(family):
    environment = os.environ | {"TICKLAKE": shlex.join(COMMAND)}
    checked = subprocess.run(
        [sys.executable, CORPUS / "check.py", f"{family}/"], env=environment, capture_output=True, text=True
    )
    assert checked.returncode == 0, checked.stdout + checked.stderr
