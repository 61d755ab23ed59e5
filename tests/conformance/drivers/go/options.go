package main

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"snowflaked.invalid/snowflaked"
)

func readOptions(args []string) (config snowflaked.Config, err error) {
	var ca, cert, key string
	fields := map[string]any{
		"servers": &config.Servers, "useragent": &config.Useragent,
		"timeout_ms": &config.Timeout, "attempt_timeout_ms": &config.AttemptTimeout,
		"max_connections": &config.MaxConnections, "max_connection_age_ms": &config.MaxConnectionAge,
		"prefetch": &config.Prefetch, "prefetch_max_age_ms": &config.PrefetchMaxAge,
		"ordered": &config.Ordered, "fail_fast": &config.FailFast, "discover": &config.Discover,
		"tls_ca": &ca, "tls_cert": &cert, "tls_key": &key,
	}
	for _, arg := range args {
		name, value, _ := strings.Cut(arg, "=")
		switch field := fields[name].(type) {
		case *[]string:
			*field = strings.Split(value, ",")
		case *string:
			*field = value
		case *bool:
			*field = value == "1"
		case *int:
			*field, err = strconv.Atoi(value)
		case *time.Duration:
			*field, err = time.ParseDuration(value + "ms")
		default:
			err = fmt.Errorf("there is no option %q", name)
		}
		if err != nil {
			return config, err
		}
	}
	if ca+cert+key != "" {
		config.TLS, err = readTLS(ca, cert, key)
	}
	return config, err
}

func readTLS(ca, cert, key string) (*tls.Config, error) {
	config := &tls.Config{}
	if ca != "" {
		pem, err := os.ReadFile(ca)
		if err != nil {
			return nil, err
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("%s holds no certificate", ca)
		}
	}
	if cert+key != "" {
		pair, err := tls.LoadX509KeyPair(cert, key)
		if err != nil {
			return nil, err
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}
