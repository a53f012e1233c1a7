#!/usr/bin/env bash
# Runs MPI jobs over TCP across four hosts made of network namespaces, and cuts one off in mid-job.
# Needs root, iproute2, Open MPI, and rsmatmul on PATH. Flags go to `rsmatmul launch`.
set -euo pipefail
if [ -z "${INSIDE:-}" ]; then # nothing below can reach, or be reached from, the real network
    INSIDE=1 exec unshare --net --mount --uts bash "$0" "$@"
fi
mkdir -p /run/netns
mount -t tmpfs none /run/netns
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

hostname host1
ip link set lo up
ip link add switch type bridge
ip address add 10.77.0.1/24 dev switch
ip link set switch up
echo "127.0.0.1 localhost" >"$work/hosts"
for n in 1 2 3 4; do echo "10.77.0.$n host$n" >>"$work/hosts"; done
mount --bind "$work/hosts" /etc/hosts
for n in 2 3 4; do
    ip netns add host$n
    ip link add cable$n master switch up type veth peer name eth0 netns host$n
    ip -n host$n address add 10.77.0.$n/24 dev eth0
    ip -n host$n link set eth0 up
    ip -n host$n link set lo up
done

cat >"$work/agent" <<'AGENT'
#!/bin/sh
host=$1
shift
exec ip netns exec "$host" unshare --uts sh -c "hostname $host; $*"
AGENT
chmod +x "$work/agent"

start=$SECONDS
status=0
rsmatmul launch -n 7 --host host1:1,host2:2,host3:2,host4:2 --prtemca plm_ssh_agent "$work/agent" \
    --prtemca plm_ssh_no_tree_spawn 1 --mca pml ob1 --mca btl tcp,self "$@" "$(dirname "$0")/partition.py" || status=$?
echo "the launcher ended with status $status after $((SECONDS - start)) s"
sleep 3
echo "processes left on host4: $(ip netns pids host4 | wc -l)"
for n in 2 3 4; do ip netns pids host$n | xargs --no-run-if-empty kill -KILL; done
