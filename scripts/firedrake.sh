#!/usr/bin/env bash
# Build Firedrake from Debian 12 and PyPI packages into its own environment, install
# xrsst there, and run the back-end tests. A second run skips the finished stages.
#
#   scripts/firedrake.sh [FOLDER]      default: ~/.cache/xrsst/firedrake
#
# icepack is not installed. Its tests run when it is importable, for example through
# PYTHONPATH; see docs/firedrake.md.
set -euo pipefail

project=$(cd "$(dirname "$0")/.." && pwd)
prefix=${1:-${XDG_CACHE_HOME:-$HOME/.cache}/xrsst/firedrake}
mkdir -p "$prefix"
prefix=$(cd "$prefix" && pwd)
python=$prefix/venv/bin/python
petsc_version=3.24.0

cat >"$prefix/activate" <<SETTINGS
export PETSC_DIR="$prefix/petsc-$petsc_version" PETSC_ARCH=arch-firedrake OMP_NUM_THREADS=1
export PATH="$prefix/venv/bin:\$PATH"
# A lone Open MPI process would otherwise start a daemon, and both would listen on the network.
export OMPI_MCA_ess_singleton_isolated=1 OMPI_MCA_btl=self,vader
SETTINGS
if [ "$(id -u)" = 0 ]; then
  echo 'export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1' >>"$prefix/activate"
fi

# Firedrake leaves its siblings unpinned, and their later releases break it.
cat >"$prefix/constraints.txt" <<PINS
setuptools<81
cython<3.2
petsc4py==$petsc_version
fenics-ufl==2025.2.1
firedrake-fiat==2025.10.1
pyadjoint-ad==2025.10.1
petsctools==2025.3
PINS
export PIP_CONSTRAINT=$prefix/constraints.txt PIP_BUILD_CONSTRAINT=$prefix/constraints.txt

debian() {
  local missing=() package sudo=
  for package in build-essential gfortran libopenmpi-dev openmpi-bin libopenblas-dev \
    libhdf5-openmpi-dev libmumps-dev libscalapack-openmpi-dev libsuitesparse-dev \
    libptscotch-dev libmetis-dev libspatialindex-dev zlib1g-dev ninja-build pkg-config \
    bison flex libglu1-mesa libxft2 libxcursor1 libxinerama1; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
      missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  [ "$(id -u)" = 0 ] || sudo=sudo
  $sudo apt-get update
  $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${missing[@]}"
}

environment() {
  "${PYTHON:-python3}" -m venv "$prefix/venv"
  "$python" -m pip install --upgrade pip setuptools wheel
}

petsc() {
  cd "$prefix"
  env -u PIP_BUILD_CONSTRAINT "$python" -m pip download --no-deps --no-build-isolation --no-binary :all: "petsc==$petsc_version"
  tar -xzf "petsc-$petsc_version.tar.gz"
  cd "$PETSC_DIR"
  "$python" ./configure --with-debugging=0 --with-shared-libraries=1 --with-fortran-bindings=0 \
    --with-c2html=0 --with-x=0 --with-cc=mpicc --with-cxx=mpicxx --with-fc=mpif90 \
    --with-hdf5-include=/usr/include/hdf5/openmpi \
    --with-hdf5-lib="-L/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi -lhdf5_hl -lhdf5" \
    --with-scalapack-lib=-lscalapack-openmpi --with-mumps=1 --with-suitesparse=1 --with-zlib=1 \
    COPTFLAGS=-O1 CXXOPTFLAGS=-O1 FOPTFLAGS=-O1
  make all
}

firedrake() {
  # With Python's own flags, -g -O3, GCC can spend over 20 minutes on one file of mpi4py.
  CFLAGS="-O1 -g0" HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi CC=mpicc CXX=mpicxx \
    "$python" -m pip install --no-binary h5py firedrake==2025.10.2
}

once() {
  [ ! -e "$prefix/$1.done" ] || return 0
  echo "== $1" >&2
  ("$1")
  touch "$prefix/$1.done"
}

debian
once environment
# shellcheck disable=SC1091
. "$prefix/activate"
once petsc
once firedrake

cd "$project"
"$python" -m pip install --quiet --editable ".[all]" hypothesis ipykernel nbclient pytest
XRSST_REQUIRE="firedrake ${XRSST_REQUIRE:-}" "$python" -m pytest \
  tests/models/test_{firedrake,linearise}.py tests/products/meshes/test_checkpoints.py
echo "To use this environment: . $prefix/activate"
