#!/usr/bin/env bash
# Runs torchrun with these arguments on two network namespaces, each with a private folder,
# over a link limited to $RATE. Needs root, and Debian's iproute2.
set -euo pipefail
name=dt$$
root=$(cd "$(dirname "$0")/.." && pwd)
trap 'ip netns del "$name-0"; ip netns del "$name-1"' EXIT
ip netns add "$name-0"
ip netns add "$name-1"
ip link add eth0 netns "$name-0" type veth peer name eth0 netns "$name-1"
for host in 0 1; do
    ip -n "$name-$host" addr add "192.0.2.$((host + 1))/24" dev eth0
    ip -n "$name-$host" link set lo up
    ip -n "$name-$host" link set eth0 up
    tc -n "$name-$host" qdisc add dev eth0 root tbf rate "${RATE:-2gbit}" burst 512kb latency 100ms
done
pids=()
for host in 0 1; do
    # `ip netns exec` has its own mounts, so the other host cannot see this folder.
    PYTHONPATH=$root GLOO_SOCKET_IFNAME=eth0 timeout 300 ip netns exec "$name-$host" bash -c '
        mount -t tmpfs none /mnt && cd /mnt &&
        torchrun --nnodes 2 --node-rank "$0" --master-addr 192.0.2.1 --master-port 29500 "$@" &&
        echo "host $0 holds $(find . -type f | wc -l) files"' "$host" "$@" &
    pids+=($!)
done
for pid in "${pids[@]}"; do wait "$pid"; done
