#!/usr/bin/env bash
# Build Firedrake on conda-forge's PETSc, install xrsst there, and run the tests that need
# Firedrake. It needs micromamba, and no root. A second run reuses the build.
#
#   scripts/firedrake.sh [FOLDER]      default: ~/.cache/xrsst/firedrake
#
# FIREDRAKE_RELEASE is 2025.10, which icepack runs on and is the default, or 2026.10.
# With FIREDRAKE_BUILD_ONLY set, it stops after the build.
# icepack is not installed. Its tests run when it is importable; see docs/firedrake.md.
set -euo pipefail

fail() {
  echo "$*" >&2
  exit 2
}

# Each Firedrake asks for one exact PETSc, which conda-forge must have for Open MPI.
release=${FIREDRAKE_RELEASE:-2025.10}
case $release in
2025.10)
  firedrake=firedrake==2025.10.2
  petsc=3.24.0
  # This release leaves its siblings unpinned, and their later releases break it.
  companions=("setuptools<81" "cython<3.2" fenics-ufl==2025.2.1 firedrake-fiat==2025.10.1
    pyadjoint-ad==2025.10.1 petsctools==2025.3)
  ;;
2026.10)
  firedrake=firedrake==2026.10.0
  petsc=3.26.0
  companions=(setuptools cython firedrake-rtree petsctools)
  ;;
*) fail "FIREDRAKE_RELEASE is $release. Choose 2025.10 or 2026.10." ;;
esac
[[ $# -le 1 && ${1:-} != -* ]] ||
  fail "Usage: [FIREDRAKE_RELEASE=2026.10] scripts/firedrake.sh [FOLDER]"

pip_install() {
  python -m pip install --quiet --no-compile --root-user-action=ignore "$@"
}

# pip's cache may hold wheels that are linked to another folder's libraries.
compile() {
  python -m pip wheel --quiet --no-cache-dir --no-deps --wheel-dir "$prefix/wheels" "$@"
}

build() {
  micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge \
    python=3.12 "petsc==$petsc=real_*" "petsc4py==$petsc" openmpi=5 mpi4py pip \
    gcc gxx gfortran cmake make pkg-config
  pip_install "${companions[@]}" pkgconfig pybind11 rtree wheel

  # With Python's own flags, -g -O3, the compiler takes several times as long.
  local -x CFLAGS="-O1 -g0" CXXFLAGS="-O1 -g0" CC=mpicc CXX=mpicxx HDF5_MPI=ON HDF5_DIR=$prefix
  # h5py must call PETSc's HDF5, and does little else. It compiles on a core of its own.
  CFLAGS="-O0 -g0" compile --no-build-isolation --no-binary h5py h5py &
  local h5py=$!
  compile libsupermesh
  pip_install --no-deps "$prefix"/wheels/libsupermesh-*.whl
  compile --no-build-isolation "$firedrake"
  wait "$h5py"
  pip_install "petsc4py==$petsc" "${companions[@]}" "$prefix"/wheels/*.whl
}

project=$(cd "$(dirname "$0")/.." && pwd)
folder=$(realpath -m "${1:-${XDG_CACHE_HOME:-$HOME/.cache}/xrsst/firedrake}")
# Each recipe has a prefix of its own, so that no build is out of date and none is overwritten.
recipe=$({ declare -f build compile; echo "$firedrake $petsc ${companions[*]}"; } | cksum)
prefix=$folder/$release-${recipe%% *}

[ -e "$prefix/built" ] || command -v micromamba >/dev/null ||
  fail "This needs micromamba, which is one file and needs no root. Install it by" \
    "https://mamba.readthedocs.io/en/latest/installation/micromamba-installation.html," \
    "put it on PATH, and run this again."

settings=$(
  cat <<SETTINGS
export PATH="$prefix/bin:\$PATH" PETSC_DIR="$prefix" OMP_NUM_THREADS=1
unset PETSC_ARCH
export OMPI_CC=gcc OMPI_CXX=g++ OMPI_FC=gfortran
# A lone Open MPI process would otherwise listen on the network.
export OMPI_MCA_ess_singleton_isolated=1 OMPI_MCA_btl=self,sm
SETTINGS
)
eval "$settings"
# Python compiles and keeps the modules that are imported; pip would compile them all.
unset PYTHONDONTWRITEBYTECODE

if [ ! -e "$prefix/built" ]; then
  echo "Building Firedrake $release in $prefix; this takes a few minutes." >&2
  build
  touch "$prefix/built"
fi
[ -z "${FIREDRAKE_BUILD_ONLY:-}" ] || exit 0
echo "$settings" >"$folder/activate"

cd "$project"
pip_install --editable ".[all]" hypothesis pytest "pytest-xdist>=3.8"
echo "To use this environment: . $folder/activate"
XRSST_REQUIRE="firedrake ${XRSST_REQUIRE:-}" python -m pytest \
  --numprocesses=auto --maxprocesses=2 --dist=loadfile --no-loadscope-reorder \
  tests/products/meshes/test_checkpoints.py tests/models/test_{linearise,firedrake}.py
