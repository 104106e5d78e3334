#!/bin/sh
# Fills /offered, a stand-in's whole PATH, so that a health check finds no tool that the upstream image lacks.
# It gets the programs that are named, and a few of BusyBox's that all four upstream images have.
set -eu
mkdir /offered
for applet in cat env grep head id sh sleep tail wget; do
  ln -s /bin/busybox "/offered/$applet"
done
for program in "$@"; do
  ln -sf "$(command -v "$program")" /offered/
done
