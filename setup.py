"""One description for pip and for colcon. Name, version and maintainer are those of package.xml."""

from pathlib import Path
from xml.etree import ElementTree

from setuptools import find_packages, setup

MANIFEST = ElementTree.parse("package.xml").getroot()
NAME = MANIFEST.findtext("name")
NUMBA = "numba>=0.56,!=0.58.0"  # 0.58.0 claims to run on NumPy 1.21, and then refuses to
ENGINE = ["numpy>=1.21", "scipy>=1.8", NUMBA, "PyYAML"]
# Before 1.0, each minor version of rosbags may change its interface.
BAGS = ["rosbags>=0.11,<0.12", "lz4", "backports.zstd; python_version < '3.14'"]
# Python 3.10 gets GTSAM 4.2, which crashes beside NumPy 2.
GTSAM = ["gtsam>=4.2", "pymap3d", "pyproj", "numpy<2; python_version < '3.11'"]
README = Path("README.md")
HAS_CPU_BUILD = "sys_platform == 'linux' and platform_machine == 'x86_64'"
LACKS_CPU_BUILD = "sys_platform != 'linux' or platform_machine != 'x86_64'"


def shared(folder):
    return f"share/{NAME}/{folder}", sorted(str(path) for path in Path(folder).glob("*") if path.is_file())


setup(
    name=NAME,
    version=MANIFEST.findtext("version"),
    description=MANIFEST.findtext("description"),
    long_description=README.read_text(encoding="utf-8") if README.exists() else "",
    long_description_content_type="text/markdown",
    maintainer=MANIFEST.findtext("maintainer"),
    maintainer_email=MANIFEST.find("maintainer").get("email"),
    license=MANIFEST.findtext("license"),
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={NAME: ["py.typed", "kernels.txt", "tools/page.html"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        shared("launch"),
        shared("config"),
    ],
    zip_safe=False,  # the kernel cache is keyed by the source files
    install_requires=[*ENGINE, *BAGS, "laspy[lazrs]>=2.4", "python-neo-lzf", "matplotlib", "pillow", "plotly", "tqdm"],
    extras_require={
        "open3d": [f"open3d-cpu; {HAS_CPU_BUILD}", f"open3d; {LACKS_CPU_BUILD}", "scikit-image", *GTSAM],
        "gtsam": GTSAM,
        "neural": ["torch>=2.0", "scikit-image"],
        "velodyne": ["velodyne-decoder>=3.1,<4"],
        "test": ["pytest", "hypothesis", "pyproj"],
        "dev": [
            "catkin-pkg",
            "dask[distributed]",
            "evo",
            "mypy",
            "pytest-timeout",
            "ruff",
            "setuptools>=70.1",
            "types-PyYAML",
            "types-tqdm",
        ],
    },
    entry_points={"console_scripts": ["dlio = dlio_py.cli.main:launch", "dlio_node = dlio_py.ros.main:main"]},
)
