"""Exported C on a Cortex-M4, which QEMU emulates, beside DAQP's C and OSQP's generated code.

    python -m scripts.cortex_m4 [NAME...] [--ours] [--out FOLDER] [--run DIR | --code FOLDER]

It prints sizes and exact counts of instructions, all in float32 at -O2, and then each target.
The exit status is 1 if one is missed. It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi
and qemu-system-arm, and has pip fetch DAQP's source package into build/.

Each controller runs the same seeded closed loop: set-points jump between the corners of their range
and points inside it, at rest and in mid-move, under disturbances at the corners of W. Ours runs all
20,000 steps, and is also kicked to the edge of its feasible set and far beyond. A peer stops after
2.5 billion instructions, and only its solved steps count. Both favour the peer.

The peers solve ordinary tube MPC (ordinary_mpc.py) in three versions. Each
has the shortest horizon that does the same task, in double precision on the host:

- through the whole scenario it stays feasible and breaks no limit, and
- eight moves from rest to rest cost at most 2% more than with a long horizon.

The textbook's version is tried on the scenario's first three moves, and in DAQP alone.
"""
