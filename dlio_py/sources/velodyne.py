"""Velodyne's packets, from a capture or from `velodyne_msgs/VelodyneScan`. velodyne-decoder makes the points."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from dlio_py.bags.source import Source
from dlio_py.common import extras
from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.headers import SECOND, frame_of
from dlio_py.sources.decoded import Decoding, clock_shift, first_messages, topics_of
from dlio_py.sources.messages import CLOUD, cloud_message
from dlio_py.sources.pcap import DATAGRAM, Flow

TYPE, PACKET_BYTES = "VelodyneScan", 1206
_BLOCK_FLAGS = (b"\xff\xee", b"\xff\xdd", b"\xff\xcc", b"\xff\xbb")  # with one of which a packet begins
_HOUR_NS = 3600 * SECOND  # the sensor's clock starts over after it
_HDL_32E, _VLP_16 = 0x21, 0x22  # a packet's last byte
_VLP_16_STEPS = (1327, 664)  # us between its packets, with one return and with two; an HDL-32E takes 553 or 276
_SAMPLES = 100  # packets that show the model, the speed and the clock
_STATUS_PACKETS = 13_000  # in which an HDL-64E sends its calibration three times
_MAX_RANGE = 1000.0  # m; `scan.max_range` is applied later
_FIX = "Play them through velodyne_pointcloud with the sensor's model and calibration, and record its clouds."


def decodings(source: Source, log: LogOnce) -> list[Decoding]:
    found = []
    for topic in topics_of(source, TYPE):
        if sensor := _Sensor.of(source, topic, topic, log):
            found.append(Decoding(topic, topic, CLOUD, partial(_Scans, sensor)))
    flows = {topic: Flow.of(topic) for topic, msgtype in source.types.items() if msgtype == DATAGRAM}
    for topic, flow in sorted(flows.items()):
        name = f"/{flow.sender}/{flow.port}"
        if flow.size == PACKET_BYTES and (sensor := _Sensor.of(source, topic, name, log)):
            first = first_messages(source, topic, _SAMPLES)
            lags_ns = [_nearest(arrival_ns - _clock_ns(packet.buf)) for _, arrival_ns, packet in first]
            frame = "velodyne" + f"_{len(found) + 1}" * bool(found)
            decoder = partial(_Stream, sensor, frame, clock_shift(lags_ns))
            found.append(Decoding(topic, name, CLOUD, decoder, sensor.turns_per_packet))
    return found


class _Sensor:
    """The model and calibration that a topic's first packets show."""

    @classmethod
    def of(cls, source: Source, topic: str, name: str, log: LogOnce) -> _Sensor | None:
        with closing(_packets(source, topic)) as packets:  # type: ignore[type-var]
            first = [packet for packet in islice(packets, _SAMPLES) if packet.startswith(_BLOCK_FLAGS)]
        return cls(first, _packets(source, topic), name, log) if first else None

    def __init__(self, first: list[bytes], packets: Iterator[bytes], name: str, log: LogOnce) -> None:
        self.library = extras.load("velodyne_decoder", f"Reading the Velodyne packets on {name}")
        self.config = self.library.Config(max_range=_MAX_RANGE)
        self._name, self._log, self._model_byte = name, log, b""
        steps_us = np.diff([_clock_ns(packet) for packet in first] * (1 + (len(first) == 1))) / 1000
        azimuths = [int.from_bytes(packet[2:4], "little") for packet in first]  # in 0.01 deg
        self.turns_per_packet = float(np.median(np.diff(azimuths * (1 + (len(first) == 1))) % 36_000)) / 36_000
        if len({packet[-2:] for packet in first}) > 3:  # where others state their model, it sends its status
            self._read_status(packets)
        elif first[0][-1] == _HDL_32E and np.isclose(np.median(steps_us), _VLP_16_STEPS, atol=10).any():
            self._model_byte = bytes([_VLP_16])  # early firmware of the VLP-16 states the wrong one
        try:
            decoder = self.library.ScanDecoder(self.config)
            decoder.decode(self.library.PacketVector([self.library.VelodynePacket(0.0, self.mended(first[0]))]))
        except RuntimeError as error:
            raise DlioError(f"Cannot decode the Velodyne packets on {name}. {str(error).rstrip('.')}. {_FIX}") from None
        log.info(f"velodyne:{name}", f"{name}: packets of a Velodyne {decoder.model_id.name}.")

    def mended(self, packet: bytes) -> bytes:
        return packet[:-1] + self._model_byte if self._model_byte else packet

    def skip(self, error: Exception) -> None:
        self._log.warn(f"velodyne.skip:{self._name}", f"Skipping scans on {self._name} with damaged packets. {error}")

    def _read_status(self, packets: Iterator[bytes]) -> None:
        """Each HDL-64E has a calibration of its own, and sends it a byte at a time."""
        hdl64e, models = self.library.hdl64e, self.library.Model
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                status = hdl64e.read_status_info(islice(packets, _STATUS_PACKETS))
            if status["Calibration Time"] is None:
                raise ValueError("The sensor holds none")
            import yaml  # slow to load

            text = yaml.dump(hdl64e.status_info_to_calib_dict(status))
            self.config.calibration = self.library.Calibration.from_string(text)
        except (ValueError, LookupError, RuntimeError) as error:
            why = f"The packets on {self._name} are like an HDL-64E's, but hold no whole calibration. {error}."
            raise DlioError(f"{why} {_FIX}") from None
        self.config.model = models.HDL64E_S2 if status["Model"] == "S2" else models.HDL64E_S3


class _Scans:
    """A cloud for each of the driver's messages, stamped as its last packet is."""

    def __init__(self, sensor: _Sensor) -> None:
        self._sensor, self._decoder = sensor, sensor.library.ScanDecoder(sensor.config)

    def __call__(self, message: Any, _: int) -> Iterator[Any]:
        library, packets = self._sensor.library, [] if message is None else message.packets
        if packets := [packet for packet in packets if packet.data[:2].tobytes() in _BLOCK_FLAGS]:
            # The library takes only the hour from this time, so the last packet's own reading serves best.
            near = (_HOUR_NS + _clock_ns(packets[-1].data)) / SECOND
            given = [library.VelodynePacket(near, self._sensor.mended(packet.data.tobytes())) for packet in packets]
            try:
                _, records = self._decoder.decode(library.PacketVector(given), as_pcl_structs=True)
            except RuntimeError as error:
                return self._sensor.skip(error)
            yield cloud_message(packets[-1].stamp.sec * SECOND + packets[-1].stamp.nanosec, frame_of(message), records)


class _Stream:
    """A cloud for each turn in a run of packets."""

    def __init__(self, sensor: _Sensor, frame: str, shift_ns: int) -> None:
        self._sensor, self._frame, self._shift_ns = sensor, frame, shift_ns
        self._decoder = sensor.library.StreamDecoder(sensor.config)

    def __call__(self, packet: Any, arrival_ns: int) -> Iterator[Any]:
        try:
            if packet is None:
                result = self._decoder.finish(as_pcl_structs=True)
            elif (data := bytes(packet.buf)).startswith(_BLOCK_FLAGS):
                near_ns = arrival_ns - self._shift_ns  # gives the hour. One more keeps the library's times positive
                seconds = (near_ns + _nearest(_clock_ns(data) - near_ns) + _HOUR_NS) / SECOND
                result = self._decoder.decode(seconds, self._sensor.mended(data), as_pcl_structs=True)
            else:
                return
        except RuntimeError as error:
            self._decoder = self._sensor.library.StreamDecoder(self._sensor.config)
            return self._sensor.skip(error)
        if result is not None:
            stamp_ns = round(result[0].device * 1e6) * 1000 - _HOUR_NS + self._shift_ns
            yield cloud_message(stamp_ns, self._frame, result[1])


def _packets(source: Source, topic: str) -> Iterator[bytes]:
    for _, _, content in source.messages([topic]):
        yield from [bytes(content.buf)] if hasattr(content, "buf") else (p.data.tobytes() for p in content.packets)


def _clock_ns(packet: Any) -> int:
    return 1000 * int.from_bytes(bytes(packet[-6:-2]), "little")


def _nearest(difference_ns: int) -> int:
    """Less the whole hours."""
    return (difference_ns + _HOUR_NS // 2) % _HOUR_NS - _HOUR_NS // 2
