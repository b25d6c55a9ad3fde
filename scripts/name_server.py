"""A name server for the tests' own networks, by which every name has one IPv4 address."""

import argparse
import socket
import struct

HEADER_LEN = 12
TYPE_A = b"\x00\x01"


def answer(query: bytes, address: str) -> bytes:
    name_end = query.index(0, HEADER_LEN) + 1
    question = query[HEADER_LEN : name_end + 4]
    records = []
    if query[name_end : name_end + 2] == TYPE_A:
        # The name as a pointer to the question's, type A, class IN, and a minute to live.
        records.append(struct.pack(">HHHIH", 0xC00C, 1, 1, 60, 4) + socket.inet_aton(address))
    header = query[:2] + struct.pack(">HHHHH", 0x8180, 1, len(records), 0, 0)
    return header + question + b"".join(records)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("listen")
    parser.add_argument("address")
    arguments = parser.parse_args()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as server:
        server.bind((arguments.listen, 53))
        while True:
            query, asker = server.recvfrom(512)
            server.sendto(answer(query, arguments.address), asker)


if __name__ == "__main__":
    main()
