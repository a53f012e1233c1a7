#!/usr/bin/env bash
# Runs mpi/job.sbatch under a real Slurm, on five hosts made of network namespaces, and disturbs it in mid-job.
# Needs root, iproute2, Slurm and munge (Debian: slurm-wlm), Open MPI, and python and rsmatmul on PATH.
# Usage: slurm.sh [TRIAL ...], from: undisturbed requeued cancelled worker_killed master_killed host_crashed host_lost
set -euo pipefail
if [ -z "${INSIDE:-}" ]; then
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    # Nothing below can reach, or be reached from, the real network, and every daemon ends with this script.
    INSIDE=$work unshare --net --mount --uts --pid --fork --kill-child --mount-proc bash "$0" "$@"
    exit
fi
work=$INSIDE
script=$(realpath "$(dirname "$0")/../mpi/job.sbatch")
hosts=(host1 host2 host3 host4 host5) # a job takes three, and two trials each lose one

make_network() {
    mount -t tmpfs none /run
    hostname control
    ip link set lo up
    ip link add switch type bridge
    ip address add 10.77.0.100/24 dev switch
    ip link set switch up
    printf '127.0.0.1 localhost\n10.77.0.100 control\n' >"$work/hosts"
    for host in "${hosts[@]}"; do
        echo "10.77.0.${host#host} $host" >>"$work/hosts"
        ip netns add "$host"
        ip link add "to-$host" master switch up type veth peer name eth0 netns "$host"
        ip -n "$host" address add "10.77.0.${host#host}/24" dev eth0
        ip -n "$host" link set eth0 up
        ip -n "$host" link set lo up
    done
    mount --bind "$work/hosts" /etc/hosts
}

start_slurm() {
    mkdir /run/munge "$work/state"
    mungekey --create --keyfile "$work/munge.key"
    munged --force --key-file "$work/munge.key" --log-file "$work/munge.log" --seed-file "$work/munge.seed"
    export SLURM_CONF=$work/slurm.conf
    cat >"$SLURM_CONF" <<CONF
ClusterName=trial
SlurmctldHost=control
SlurmUser=root
StateSaveLocation=$work/state
SlurmctldLogFile=$work/control.log
SlurmdSpoolDir=$work/spool-%n
SlurmdLogFile=$work/%n.log
SlurmdPidFile=/run/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
SlurmdTimeout=15
KillWait=5
SchedulerParameters=sched_interval=2
# A requeued job waits until the credentials of its last run have expired.
AuthInfo=cred_expire=10
NodeName=host[1-${#hosts[@]}] CPUs=8
PartitionName=all Nodes=ALL Default=YES
CONF
    echo CgroupPlugin=cgroup/v1 >"$work/cgroup.conf" # none is used, but slurmd would look for one to choose
    slurmctld
    for host in "${hosts[@]}"; do
        mkdir "$work/spool-$host"
        ip netns exec "$host" unshare --uts sh -c "hostname $host && exec slurmd"
    done
}

# await COMMAND...: until it succeeds.
await() {
    local deadline=$((SECONDS + 120))
    until "$@"; do
        ((SECONDS < deadline)) || { echo "waited in vain for: $*"; squeue; sinfo -R; tail -n 20 slurm-*.out; exit 1; }
        sleep 0.1
    done
}

job_field() { scontrol show job "$job" | grep -oP "(?<= $1=)\S+"; }
# Each of the three masters has a file, with a heading and a line for each tile.
lines_saved() { cat "rsmatmul-$job".checkpoint* 2>/dev/null | grep -cv '"format"' || true; }
is_under_way() { (($(lines_saved) >= 30)); }
has_ended() { [ -z "$(squeue --noheader --jobs "$job")" ]; }
last_host() { scontrol show hostnames "$(job_field NodeList)" | tail -n 1; }

undisturbed() { :; }
requeued() { scontrol requeue "$job"; }
cancelled() { scancel "$job"; }
kill_rank() {
    for process in $(ip netns pids "$(last_host)"); do
        if grep -qzx "OMPI_COMM_WORLD_RANK=$1" "/proc/$process/environ"; then kill -KILL "$process"; fi
    done
}
master_killed() { kill_rank 2; }
worker_killed() { kill_rank 5; }
# Its connections are closed, so MPI notices at once.
host_crashed() { ip netns pids "$(last_host)" | xargs kill -KILL; }
# It falls silent, so only Slurm notices.
host_lost() {
    ip link set "to-$(last_host)" down
    host_crashed
}

# The workers are slowed, so that the job lasts long enough to be disturbed.
trial() {
    local start=$SECONDS saved
    rm -f c.npy
    job=$(sbatch --parsable --nodes 3 --cpus-per-task 1 "$script" a.npy b.npy -o c.npy \
        --split 2x1 --memory 4MB --inject 0,1,2:delay=0.1 --report "$1.json")
    await is_under_way
    saved=$(($(lines_saved) / 3))
    "$1"
    await has_ended
    echo "$1 at $saved tiles: $(job_field JobState) after $((SECONDS - start)) s and $(job_field Restarts) restarts"
    if [ -e c.npy ]; then
        python -c "import numpy as n; print('exact:', (n.load('a.npy') @ n.load('b.npy') == n.load('c.npy')).all())"
    fi
    grep -av "^\[" "slurm-$job.out" | tail -n 20 | sed 's/^/    /'
    echo "tiles left in the checkpoint: $(($(lines_saved) / 3))"
}

make_network
start_slurm
cd "$work"
python -c "
import numpy as np
rng = np.random.default_rng(0)
np.save('a.npy', rng.integers(0, 1000, (3000, 32)))
np.save('b.npy', rng.integers(0, 1000, (32, 3000)))"
for name in ${@:-undisturbed requeued cancelled worker_killed master_killed host_crashed host_lost}; do trial "$name"; done
