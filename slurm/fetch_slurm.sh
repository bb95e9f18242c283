#!/usr/bin/env bash
# Unpacks a newer Slurm than the system's into a folder, for dev_cluster.sh. Nothing is installed.
#
#   slurm/fetch_slurm.sh VERSION FOLDER
#
# The packages come from the Debian release that has this version, through the mirror that apt
# already uses. They bring their own C library, so they run on an older Debian too. FOLDER/bin then
# holds Slurm's programs, and FOLDER/plugins its plugins. If FOLDER is complete, nothing is fetched.
set -euo pipefail
umask 022

declare -A DEBIAN_RELEASES=([24.11]=trixie)
PACKAGES=(slurmctld slurmd slurm-client slurmdbd patchelf)

fail() {
    echo "fetch_slurm.sh: $*" >&2
    exit 2
}

# Prints the address of the Debian mirror from which apt takes this system's own release.
debian_mirror() {
    # shellcheck disable=SC2016 # apt expands the field
    apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' 'Component: main' |
        sed -n 1p
}

# Downloads the packages and all their dependencies. apt gets a state of its own, in which no
# package is installed.
download() {
    local state=$folder/apt mirror
    mirror=$(debian_mirror)
    [[ $mirror ]] || fail "apt knows no Debian mirror. Use Debian, and run: apt-get update"
    mkdir -p "$state"/{lists/partial,archives/partial,none}
    touch "$state/status"
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $release main" \
        >"$state/sources.list"
    local apt=(apt-get -qq -o Dir::Etc::SourceList="$state/sources.list" -o Acquire::Retries=3)
    apt+=(-o Dir::Etc::SourceParts="$state/none" -o Dir::Etc::PreferencesParts="$state/none")
    apt+=(-o Dir::State="$state" -o Dir::State::status="$state/status" -o Dir::Cache="$state")
    { "${apt[@]}" --error-on=any update &&
        "${apt[@]}" install --yes --download-only --no-install-recommends "${PACKAGES[@]}"; } >&2 ||
        fail "the packages of Debian $release could not be downloaded"
    for package in "$state"/archives/*.deb; do
        dpkg -x "$package" "$folder/root"
    done
    rm -r "$state"
}

# Makes Slurm's programs use the unpacked loader and libraries, in place of the system's.
relocate() {
    local plugins libraries loader
    plugins=$(echo "$folder"/root/usr/lib/*/slurm-wlm)
    libraries=${plugins%/*}
    loader=$(echo "$libraries"/ld-linux*)
    local patchelf=("$loader" --library-path "$libraries" "$folder/root/usr/bin/patchelf")
    mkdir "$folder/bin"
    for program in "$folder"/root/usr/{bin,sbin}/s*; do
        [[ ! -L $program ]] && grep -qa libslurmfull "$program" || continue
        # Unlike a RUNPATH, an RPATH also applies to the libraries that the plugins load.
        "${patchelf[@]}" --set-interpreter "$loader" "$program"
        "${patchelf[@]}" --force-rpath --set-rpath "$plugins:$libraries" "$program"
        ln -s "$program" "$folder/bin/$(basename "${program%-wlm}")"
    done
    "${patchelf[@]}" --remove-rpath "$plugins"/*.so
    ln -s "$plugins" "$folder/plugins"
}

[[ $# == 2 ]] || fail "usage: fetch_slurm.sh VERSION FOLDER"
release=${DEBIAN_RELEASES[$1]:-}
[[ $release ]] || fail "there is no Slurm $1 to fetch. The versions are: ${!DEBIAN_RELEASES[*]}"
folder=$(realpath -m -- "$2")
mkdir -p "$folder"
exec {lock}<"$folder"
flock "$lock" # several clusters may start at once
[[ ! -e $folder/complete ]] || exit 0
echo "Fetching Slurm $1 from Debian $release into $folder" >&2
rm -rf "${folder:?}"/{apt,bin,plugins,root}
download
relocate
found=$("$folder/bin/slurmctld" -V)
[[ $found == *" $1."* ]] || fail "Debian $release has $found, and not version $1"
touch "$folder/complete"
