#!/usr/bin/env bash
# Four sites on a path, each in a network namespace that reaches only its neighbours, over links
# that delay each packet by 20 ms. South can call west, but west cannot call south. The traffic is
# captured and searched. Needs root, and Debian's iproute2, nftables, tcpdump, vde-switch and
# vde-wirefilter.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
name=dt$$ sites=(east north south west) work=$(mktemp -d) helpers=()
cleanup() {
    kill "${helpers[@]}" 2>/dev/null || true
    for i in 0 1 2 3 wire; do ip netns del "$name-$i" 2>/dev/null || true; done
    rm -rf "$work"
}
trap cleanup EXIT
cd "$work"
PYTHONPATH=$root python -c "from tests.sites import write_tables
write_tables('tables', {'east': 90, 'north': 40, 'south': 25, 'west': 60})"

ip netns add "$name-wire"
for i in 0 1 2 3; do
    ip netns add "$name-$i"
    ip -n "$name-$i" link set lo up
    ip -n "$name-$i" addr add "192.0.2.$((i + 1))/32" dev lo
    echo "${sites[i]}: {address: '192.0.2.$((i + 1)):7001', key: '$(decentral-key "${sites[i]}")'}"
done > roster.yaml
wire() { ip netns exec "$name-wire" "$@"; }
mkfifo quiet
exec 3<> quiet  # wirefilter ends when its input does
for i in 0 1 2; do
    for tap in "a$i" "b$i"; do wire ip tuntap add "$tap" mode tap; done
    ip netns exec "$name-wire" vde_switch --hub --tap "a$i" --sock "$work/hub$i" <&3 >/dev/null &
    helpers+=($!)
    for _ in $(seq 100); do [ -S "$work/hub$i/ctl" ] || sleep 0.05; done
    ip netns exec "$name-wire" wirefilter -v "$work/hub$i:tap://b$i" -d 20 <&3 >/dev/null 2>&1 &
    helpers+=($!)
    sleep 0.5
    for end in "a$i $i $((i + 1))" "b$i $((i + 1)) $i"; do
        read -r tap here there <<< "$end"
        wire ip link set "$tap" netns "$name-$here"
        ip -n "$name-$here" link set "$tap" up
        ip -n "$name-$here" route add "192.0.2.$((there + 1))" dev "$tap" src "192.0.2.$((here + 1))"
    done
    ip netns exec "$name-$i" tcpdump -U -Z root -i "a$i" -w "link$i.pcap" tcp port 7001 2>/dev/null &
    helpers+=($!)
done
ip netns exec "$name-2" nft -f - <<< 'table inet f { chain in { type filter hook input priority 0
    ip saddr 192.0.2.4 tcp dport 7001 drop; }; }'

common=(data=table data.target=outcome topology=path model=linear lr=auto prox=l1 "steps=${STEPS:-300}")
pids=()
for i in 0 1 2 3; do
    site=${sites[i]}
    timeout 300 ip netns exec "$name-$i" decentral-train "${common[@]}" "data.path=tables/$site.csv" \
        backend=sites backend.roster=roster.yaml "backend.site=$site" "hydra.run.dir=$site" \
        > "$site.log" 2>&1 &
    pids+=($!)
done
for pid in "${pids[@]}"; do wait "$pid" || { cat ./*.log; exit 1; }; done
decentral-train "${common[@]}" data.path=tables hydra.run.dir=folder > /dev/null 2>&1

python - "${sites[@]}" <<'END'
import json, sys, torch
from pathlib import Path

expected, summary = torch.load("folder/model.pt"), json.loads(Path("east/summary.json").read_text())
models = [torch.load(f"{site}/model.pt") for site in sys.argv[1:]]
error = max((model[key] - expected[key]).abs().max().item() for model in models for key in model)
captured = b"".join(file.read_bytes() for file in Path().glob("*.pcap"))
# Converged agents send the same leading bytes at every step, so plain traffic would be full of them.
secrets = [b"pulse_rate", b"outcome", *(w.numpy().tobytes()[3:] for w in expected["weight"][0][:3])]
found = sum(secret in captured for secret in secrets)
print(f"{1e3 * summary['seconds'] / summary['steps']:.0f} ms a step; {error:.1e} from the folder's model")
print(f"{len(captured):,} bytes captured, with {found} column names or parameters in them")
sys.exit(error > 1e-6 or found or len(captured) < 10_000)
END
