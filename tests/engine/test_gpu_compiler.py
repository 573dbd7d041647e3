"""What the GPU's own compiler makes of the kernels."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from gpu_compiler import CARDS, description_of, plugin
from gpu_costs import Program
from studies import STUDIES

# The tests of a step compile two more kinds: plain and conditional tables.
KINDS = ["bound", "coverage", "custom", "simulate"], ["instruments"]
needs_plugin = pytest.mark.skipif(
    plugin() is None, reason="run these with scripts/run --gpu-compiler pytest"
)


def on_an_h100(kind, *names):
    root = Path(__file__).parents[2]
    paths = os.pathsep.join(str(root / folder) for folder in ("", "tests", "scripts"))
    environment = {**os.environ, "JAX_PLATFORMS": "cpu", "PYTHONPATH": paths}
    command = [sys.executable, Path(__file__).with_name("on_an_h100.py"), kind, *names]
    return json.loads(subprocess.check_output(command, env=environment))


@needs_plugin
@pytest.mark.parametrize(
    "names",
    [*KINDS, pytest.param(sorted({*STUDIES} - {*KINDS[0], *KINDS[1]}), marks=pytest.mark.slow)],
)
def test_every_kind_of_study_compiles(names):
    launches = on_an_h100("study", *names)
    assert all(launches[name] > 0 for name in names)


@needs_plugin
@pytest.mark.parametrize(
    ("case", "for_step", "for_paths"),
    [
        ("plain-2", 2.1, 32),
        ("conditional-2", 3, 18),
        pytest.param("plain-5", 2.1, 32, marks=pytest.mark.slow),
    ],
)
def test_a_step_moves_little_but_its_points(case, for_step, for_paths):
    """A step makes two passes. The rays have only 200 points, so their state counts too."""
    moved = on_an_h100("step", case)[case]
    assert 2 <= moved["step"] < for_step
    assert moved["paths"] < for_paths and not moved["products"]


@needs_plugin
def test_a_long_sample_takes_few_launches():
    launches = on_an_h100("sampler", "independent", "AR", "ARMA", "VAR", "GARCH")
    assert launches.pop("independent") < 15
    assert all(count < 100 for count in launches.values())


def test_a_plugin_that_describes_no_card_is_named(tmp_path):
    (library := tmp_path / "plugin.so").write_bytes(b"\0machine code\0")
    with pytest.raises(SystemExit, match="does not describe the NVIDIA H100"):
        description_of(CARDS["H100"], library)


def test_costs_are_those_counted_by_hand():
    text = """
%first_ten (p: f32[100]) -> f32[10] {
  %p = f32[100]{0} parameter(0)
  ROOT %s = f32[10]{0} slice(%p), slice={[0:10]}
}
%body (a: f32[100]) -> f32[100] {
  %a = f32[100]{0} parameter(0)
  %f = f32[10]{0} fusion(%a), kind=kLoop, calls=%first_ten
  ROOT %c = f32[100]{0} copy(%a)
}
%test (b: f32[100]) -> pred[] {
  ROOT %t = pred[] constant(true)
}
ENTRY %main (x: f32[100]) -> f32[100] {
  %x = f32[100]{0} parameter(0)
  ROOT %w = f32[100]{0} while(%x), condition=%test, body=%body, metadata={op_name="loop_x0/while"}
}"""
    assert Program(text).costs({"x0": 7}) == (7 * (80 + 800), 7 * 2, 8)
