"""A test of disasters: every fault must leave the archive whole, or be reported.

    python -m tests.disasters --faults 1000 --seed 0
    python -m tests.disasters --fault sqlite:kill:undo:3

It runs `dds` commands on a prepared installation, and compares what they give with a model of its own. `verdict` has
the rules, and `interruptions`, `harms` and `mismatches` have the faults.
"""
