#!/usr/bin/env bash
# Runs `rsmatmul launch` over TCP across hosts made of network namespaces, named host1, host2 and so on.
# Usage: [RATE=100mbit] namespaces.sh HOSTS ARGUMENT...    The arguments go to `rsmatmul launch`.
# RATE shapes each host's link in both directions. Needs root, iproute2, Open MPI, and rsmatmul on PATH.
set -euo pipefail
if [ -z "${INSIDE:-}" ]; then # nothing below can reach, or be reached from, the real network
    INSIDE=1 exec unshare --net --mount --uts bash "$0" "$@"
fi
hosts=$1
shift
mkdir -p /run/netns
mount -t tmpfs none /run/netns
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# The switch is in a namespace of its own, and this one is host1, where the launcher runs.
hostname host1
ip netns attach host1 $$
ip netns add switch
ip -n switch link add switch up type bridge
echo "127.0.0.1 localhost" >"$work/hosts"
for n in $(seq "$hosts"); do
    echo "10.77.0.$n host$n" >>"$work/hosts"
    [ "$n" = 1 ] || ip netns add "host$n"
    ip -n switch link add "cable$n" master switch up type veth peer name eth0 netns "host$n"
    ip -n "host$n" address add "10.77.0.$n/24" dev eth0
    ip -n "host$n" link set eth0 up
    ip -n "host$n" link set lo up
    if [ -n "${RATE:-}" ]; then
        tc -n "host$n" qdisc add dev eth0 root tbf rate "$RATE" burst 64kb latency 400ms
        tc -n switch qdisc add dev "cable$n" root tbf rate "$RATE" burst 64kb latency 400ms
    fi
done
mount --bind "$work/hosts" /etc/hosts

cat >"$work/agent" <<'AGENT'
#!/bin/sh
host=$1
shift
exec ip netns exec "$host" unshare --uts sh -c "hostname $host; $*"
AGENT
chmod +x "$work/agent"

start=$SECONDS
status=0
rsmatmul launch --prtemca plm_ssh_agent "$work/agent" --prtemca plm_ssh_no_tree_spawn 1 \
    --mca pml ob1 --mca btl tcp,sm,self "$@" || status=$?
echo "the launcher ended with status $status after $((SECONDS - start)) s"
sleep 1
for n in $(seq 2 "$hosts"); do
    left=$(ip netns pids "host$n")
    [ -z "$left" ] || { echo "left on host$n, and now killed: $(echo $left)"; kill -KILL $left; }
done
exit $status
