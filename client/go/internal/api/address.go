package api

import (
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

const defaultPort = 7609

var addressPattern = regexp.MustCompile(
	`^(?:\[([^\]]+)\]|((?:[\w-]{1,63}\.)*[\w-]{1,63}\.?))(?::([0-9]{1,5}))?$`)

// ParseAddress reads HOST, HOST:PORT or [IPV6]:PORT, and returns it with its port.
func ParseAddress(text string) (string, error) {
	if match := addressPattern.FindStringSubmatch(strings.TrimSpace(text)); match != nil {
		ipv6, name, port := match[1], match[2], defaultPort
		if match[3] != "" {
			port, _ = strconv.Atoi(match[3])
		}
		// A resolver reads a number as an IPv4 address. But Docker names a container with 12 hexadecimal
		// digits, and some of those names have no letter.
		number := strings.TrimSuffix(name, ".")
		if name != "" && strings.Trim(number, "0123456789") == "" && len(number) != 12 {
			return "", Errorf(ErrInvalidRequest,
				"%.80q is not an address: a host cannot be a number. Write HOST:PORT, as in 127.0.0.1:7609.", text)
		}
		ip, _ := netip.ParseAddr(ipv6)
		if (ip.Is6() || name != "" && len(name) <= 253) && 0 < port && port < 65536 {
			return net.JoinHostPort(ipv6+name, strconv.Itoa(port)), nil
		}
	}
	return "", Errorf(ErrInvalidRequest,
		"%.80q is not an address. Write one HOST:PORT, as in ids-1.example.com:7609 or [::1]:7609.", text)
}
