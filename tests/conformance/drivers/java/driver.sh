#!/bin/sh
# The JVM's own DNS cache is turned off, as client/java/README.md advises.
exec java -XX:+UseSerialGC -Dsun.net.inetaddr.ttl=0 -Dsun.net.inetaddr.negative.ttl=0 \
  -jar "$(dirname "$0")/driver.jar" "$@"
