# `scripts/cluster up` lays out target/image: the binary, the libraries that it links, empty folders.
FROM scratch
COPY program /
COPY --chown=9990:9990 folders /
USER 9990:9990
ENV NINES_HOME=/home/nines PATH=/bin
VOLUME /home/nines
EXPOSE 9990/udp
HEALTHCHECK --interval=5s --timeout=10s --start-period=60s CMD ["nines", "status"]
ENTRYPOINT ["nines"]
CMD ["run"]
