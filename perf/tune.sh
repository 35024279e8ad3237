#!/usr/bin/env bash
# Tunes a host for one Duet node, until its next boot. perf/README.md gives the reasons.
set -euo pipefail

usage() {
    echo "usage: $0 [--apply] INTERFACE CPU" >&2
    echo "Prints the commands, or with --apply runs them. CPU is the one for the interface's interrupts." >&2
    exit 2
}

apply=false
if [[ ${1:-} == --apply ]]; then
    apply=true
    shift
fi
[[ $# == 2 && $2 =~ ^[0-9]+$ ]] || usage
interface=$1 cpu=$2
[[ -n $interface && -d /sys/class/net/$interface ]] || { echo "there is no interface $interface" >&2; exit 1; }
[[ -d /sys/devices/system/cpu/cpu$cpu ]] || { echo "there is no CPU $cpu" >&2; exit 1; }

run() {
    echo "${*@Q}"
    if $apply; then "$@"; fi
}

run sysctl --quiet --load "$(dirname "$0")/sysctl.conf"
run tc qdisc replace dev "$interface" root fq

# It would move the interrupts again.
if systemctl is-active --quiet irqbalance 2>/dev/null; then
    run systemctl stop irqbalance
fi

irqs=/sys/class/net/$interface/device/msi_irqs
# The interrupts of a virtio interface belong to its parent device.
[[ -d $irqs ]] || irqs=/sys/class/net/$interface/device/../msi_irqs
for path in "$irqs"/*; do
    if [[ -e $path ]]; then
        run sh -c "echo $cpu > /proc/irq/${path##*/}/smp_affinity_list"
    fi
done
