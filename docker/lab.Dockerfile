ARG BASE=dolfinx/lab:stable
FROM $BASE
COPY . /opt/dolfinx_recovery
RUN /opt/dolfinx_recovery/docker/install notebooks /demos
WORKDIR /demos
EXPOSE 8888
ENTRYPOINT ["jupyter", "lab", "--ip", "0.0.0.0", "--no-browser", "--allow-root"]
