# A community on one machine. `scripts/cluster up N` builds the image and starts N nodes.
version: "2.4"

x-node: &node
  image: ${NINES_IMAGE:-nines}
  restart: on-failure
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  networks: [community]

services:
  founder:
    <<: *node
    # An internal network carries no mDNS, so nodes whose addresses change meet again at this name.
    command: >-
      run --found /invite/invite --set name=founder --set advertise=founder --set quota=1GB
      ${NINES_FLAGS:-}
    volumes:
      - founder:/home/nines
      - invite:/invite

  # Each replica's home is a volume of its own, which the image declares.
  member:
    <<: *node
    command: run --join /invite/invite --set quota=1GB ${NINES_FLAGS:-}
    volumes:
      - invite:/invite:ro
    depends_on: [founder]

networks:
  community:
    internal: true

volumes:
  founder:
  invite:
