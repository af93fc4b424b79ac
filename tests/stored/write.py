"""Writes what a user can store, with whichever release is installed: `python write.py FOLDER`."""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import torch

import fmm_backends as fmm
import fmm_backends.adapters.torch
from fmm_backends.cli import tune


class Model(torch.nn.Module):
    def forward(self, a, b):
        return torch.ops.fmm.matmul(a, b), fmm.matmul(a, b, POLICY)


RULE = fmm.rules()["strassen"]
TREE = fmm.Tree.balanced(RULE, 2)
SCALING = fmm.Scaling("inside", steps=3)
POLICY = fmm.Policy("balanced", tree=TREE, scaling=SCALING, max_growth=1e3)


def main(folder):
    a = np.arange(64.0).reshape(8, 8)
    with fmm.enable(fmm.Policy("fast", levels=1, verify=True)) as report:
        fmm.matmul(a, a)
        fmm.matmul(a, a, "accurate")
        np.linalg.det(a)
    objects = {
        "policy": POLICY,
        "scaling": SCALING,
        "rule": RULE,
        "tree": TREE,
        "plan": fmm.plan(512, 256, 128, "float32", fmm.Policy("fast", levels=2)),
        "records": report.products,
        "wrapped": fmm.wrap(a),
    }
    if hasattr(report, "to_dict"):
        objects["report"] = report
        (folder / "report.json").write_text(json.dumps(report.to_dict(), indent=1) + "\n")
    for name, thing in objects.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    RULE.save(folder / "rule.json")
    (folder / "profile.json").write_bytes(tune.profile.path().read_bytes())  # run `tune` first

    program = torch.export.export(Model(), (torch.ones(8, 8), torch.ones(8, 8)))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # it holds the paths of this machine
    torch.export.save(program, folder / "program.pt2")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
