#!/usr/bin/env bash
# Four sites, each in a network namespace behind one router. North listens behind a mapped port,
# east and south can only call out, and west reaches nothing but a proxy that wants a password.
# They check their links, and train on sums and by gossip while the proxy is restarted.
# With "slow", three train a model of 20 MB while south's link carries 2 Mbit/s.
# Needs root, and Debian's iproute2, nftables and tinyproxy.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
name=dt$$ sites=(east north south west) work=$(mktemp -d) proxy='' pids=()
cleanup() {
    kill $proxy "${pids[@]}" 2>/dev/null || true
    for host in "${sites[@]}" router; do ip netns del "$name-$host" 2>/dev/null || true; done
    rm -rf "$work"
}
trap cleanup EXIT
cd "$work"
at() { ip netns exec "$name-$1" "${@:2}"; }

ip netns add "$name-router"
at router sysctl -qw net.ipv4.ip_forward=1
at router ip link set lo up
at router ip addr add 192.0.2.1/32 dev lo
for i in 0 1 2 3; do
    site=${sites[i]}
    ip netns add "$name-$site"
    at router ip link add "$site" type veth peer name wire netns "$name-$site"
    at router ip addr add "10.0.$i.1/24" dev "$site"
    at router ip link set "$site" up
    at "$site" ip addr add "10.0.$i.2/24" dev wire
    at "$site" ip link set wire up
    [ "$site" = west ] || at "$site" ip route add default via "10.0.$i.1"
    address=$([ "$site" != north ] || echo 'address: "192.0.2.1:7443", ')
    echo "$site: {${address}key: '$(decentral-key "$site")'}"
done > roster.yaml
at router nft -f - <<'END'
table ip router {
    chain others { type nat hook prerouting priority -100; tcp dport 7443 dnat to 10.0.1.2:7001; }
    chain own { type nat hook output priority -100; tcp dport 7443 dnat to 10.0.1.2:7001; }
    chain through {
        type filter hook forward priority 0; policy drop
        iifname west drop
        ct status dnat accept
    }
}
END
printf '%s\n' 'Port 3128' 'Listen 10.0.3.1' 'BasicAuth west hunter2' 'ConnectPort 7443' > proxy.conf
start_proxy() {
    ip netns exec "$name-router" tinyproxy -d -c proxy.conf > /dev/null &
    proxy=$!
}
declare -A own=([east]='' [south]='' [north]=listen=7001 [west]=proxy=http://west:hunter2@10.0.3.1:3128)

begin() {  # with the trainer's arguments
    pids=()
    for site in "${sites[@]:0:$count}"; do
        timeout 3000 ip netns exec "$name-$site" decentral-train "${@//SITE/$site}" backend=sites \
            backend.roster=roster.yaml "backend.site=$site" ${own[$site]:+"backend.${own[$site]}"} \
            > "$site.log" 2>&1 &
        pids+=($!)
    done
}
finish() { for pid in "${pids[@]}"; do wait "$pid" || { tail -n 30 ./*.log; exit 1; }; done; }
export OMP_NUM_THREADS=1

if [ "${1:-}" = slow ]; then
    count=3
    sed -i /^west/d roster.yaml
    slowly=(root tbf rate 2mbit burst 16k latency 400ms)
    at router tc qdisc add dev south "${slowly[@]}"
    at south tc qdisc add dev wire "${slowly[@]}"
    for algorithm in summed nids; do
        SECONDS=0 width=$([ -n "${BENCHMARKS_SMOKE:-}" ] && echo 20 || echo 2200)
        begin "model.hidden=[$width,$width]" steps=3 backend.timeout=10 "algorithm=$algorithm" \
            "hydra.run.dir=$algorithm/SITE"
        finish
        grep -m1 -h 'Receiving from' south.log || true
        if grep 'lost the link' ./*.log; then exit 1; fi
        echo "$algorithm: $(du -m --apparent-size "$algorithm/south/model.pt" | cut -f1) MB, $SECONDS s, no link dropped"
    done
    exit
fi

count=4
start_proxy
for site in "${sites[@]}"; do
    timeout 300 ip netns exec "$name-$site" decentral-check roster.yaml "$site" --wait 120 \
        ${own[$site]:+"--${own[$site]}"} > "$site.log" 2>&1 &
    pids+=($!)
done
finish
cat north.log

PYTHONPATH=$root python -c "from tests.sites import write_tables
write_tables('tables', {'east': 90, 'north': 40, 'south': 25, 'west': 60})"
common=(data=table data.target=outcome model=linear lr=auto prox=l1 steps=1000 checkpoint_every=10)
for algorithm in summed nids; do
    begin "${common[@]}" "algorithm=$algorithm" data.path=tables/SITE.csv "hydra.run.dir=$algorithm/SITE"
    until [ -d "$algorithm/west/checkpoints" ] || ! kill -0 "${pids[3]}"; do sleep 0.02; done
    kill -KILL "$proxy"
    wait "$proxy" 2>/dev/null || true
    start_proxy
    finish
    grep -q 'lost the link to north' west.log
    decentral-train "${common[@]}" "algorithm=$algorithm" data.path=tables \
        "hydra.run.dir=$algorithm/rehearsal" > /dev/null 2>&1
    if grep -r hunter2 "$algorithm" ./*.log; then exit 1; fi
done

python - "${sites[@]}" <<'END'
import sys, torch

for algorithm in ("summed", "nids"):
    expected, *models = (torch.load(f"{algorithm}/{run}/model.pt") for run in ("rehearsal", *sys.argv[1:]))
    error = max((model[key] - expected[key]).abs().max().item() for model in models for key in model)
    print(f"{algorithm}: {error:.1e} from the rehearsal's model, after the proxy's restart")
    if error > 1e-6:
        sys.exit(1)
END
