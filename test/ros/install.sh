#!/bin/sh
# install.sh VENV: puts real rclpy, Fast DDS and tf2_msgs into that virtual environment.
set -e
here=$(cd "$(dirname "$0")" && pwd)
venv=$(cd "$1" && pwd)
python=$venv/bin/python

case $("$python" -c 'import platform, sys; print(sys.platform, platform.machine(), *sys.version_info[:2])') in
"linux x86_64 3 11" | "linux x86_64 3 12") ;;
*)
    echo "The rclpy wheels need Python 3.11 or 3.12 on x86-64 Linux, so the ROS tests will be skipped."
    exit 0
    ;;
esac

"$python" -m pip install -q -r "$here/requirements.txt"
"$python" -c 'from tf2_msgs.msg import TFMessage' 2>/dev/null && exit 0

for tool in cmake g++; do
    command -v $tool >/dev/null || sh "$here/../../.ci/apt-install" $tool
done
headers=$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')
[ -f "$headers/Python.h" ] || sh "$here/../../.ci/apt-install" python3-dev

# The wheels' CMake files name the include folders of the machine that built them.
numpy_headers=$("$python" -c 'import numpy; print(numpy.get_include())')
sed -i "s|\"/opt/python/[^\"]*\"|\"$headers;$numpy_headers\"|" "$venv"/share/*/cmake/*generator_pyExport.cmake

build=$(mktemp -d)
trap 'rm -rf "$build"' EXIT
export AMENT_PREFIX_PATH="$venv" CMAKE_PREFIX_PATH="$venv" PATH="$venv/bin:$PATH"
{
    cmake -S "$here/tf2_msgs" -B "$build" -DCMAKE_INSTALL_PREFIX="$venv" -DPython3_EXECUTABLE="$python" &&
        cmake --build "$build" --parallel 2 --target install
} >"$build/log" 2>&1 || { cat "$build/log"; exit 1; }
"$python" -c 'from tf2_msgs.msg import TFMessage'
