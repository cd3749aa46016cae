#!/usr/bin/env bash
# Keep GAINS/current.nc fitted to the last few days. Run it from cron once a day, or more often:
#
#   15 1 * * * /etc/satpy/keep-gains-current.sh fci_l1c_nc /data/fci /var/lib/relgain
#
# Usage: keep-gains-current.sh READER DATA GAINS [flags for 'satpy-relgain fit']
# DATA has a folder for each day, named like 2025-09-01. DAYS (default 3) and TODAY may be set in the environment.
set -euo pipefail
reader=$1 data=$2 gains=$3
shift 3
days=${DAYS:-3}
recent=()
for back in $(seq 0 $((days - 1))); do
    day=$(date -u -d "${TODAY:-today} -$back days" +%F)
    if [ -d "$data/$day" ]; then
        # Only scenes that the day's file does not count yet are read. A day without usable data stops nothing.
        satpy-relgain fit --reader "$reader" --continue --output "$gains/days/$day.nc" "$@" "$data/$day" || true
    fi
    if [ -f "$gains/days/$day.nc" ]; then
        recent+=("$gains/days/$day.nc")
    fi
done
satpy-relgain merge --output "$gains/current.nc" "${recent[@]}"
# The days' own files stay, so the earlier sums that merge keeps can go after a week.
find "$gains" -maxdepth 1 -name '.current.nc.replaced-*' -mtime +7 -delete
