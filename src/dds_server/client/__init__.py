"""What an instrument team imports: build a request, send it, wait, and read the response.

from dds_server.client import Client, build_request

with Client("http://127.0.0.1:8080", token="dds_...") as dds:
    for packet in dds.fetch(build_request(260, since="2024-10-07T16:10", type=3)):
        print(packet.time, packet.apid, len(packet.data))
"""

from dds_server.client.dropbox import DropBox
from dds_server.client.http import Client
from dds_server.client.requests import build_request, request_xml
from dds_server.client.responses import Packet, RequestError, Response, read_packets
from dds_server.client.values import Values
from dds_server.errors import DdsError
from dds_server.model.request import Request

__all__ = [
    "Client",
    "DdsError",
    "DropBox",
    "Packet",
    "Request",
    "RequestError",
    "Response",
    "Values",
    "build_request",
    "read_packets",
    "request_xml",
]
