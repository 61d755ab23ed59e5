#pragma once

#include <thrift/TApplicationException.h>
#include <thrift/protocol/TBinaryProtocol.h>
#include <thrift/transport/TBufferTransports.h>
#include <thrift/transport/TSocket.h>

#include <charconv>
#include <chrono>
#include <functional>
#include <iostream>
#include <memory>
#include <mutex>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "Snowflaked.h"

// Keeps a connection to one snowflaked server, and moves to the next when that one fails.
//
// It stays with one server, so shuffle the list to spread load. After a connection failure, Unavailable or
// InvalidSystemClock, it tries each other server once, so a call may run twice. The timeout applies to each
// server. Threads may share it, but make a new one after a fork.
class Failover {
 public:
  using Transport = std::shared_ptr<apache::thrift::transport::TTransport>;
  using Protocol = std::shared_ptr<apache::thrift::protocol::TProtocol>;
  using Dialect = std::function<Protocol(Transport socket)>;

  Failover(const std::vector<std::string>& servers, std::chrono::milliseconds timeout,
           Dialect dialect = framed_binary)
      : timeout_ms_(static_cast<int>(timeout.count())), dialect_(std::move(dialect)) {
    if (servers.empty()) throw std::invalid_argument("Name a server, as HOST:PORT.");
    for (const auto& server : servers) servers_.push_back(parse(server));
  }

  // Makes the call on each server in turn until one answers, so it must be safe to repeat.
  template <typename Call>
  auto call(Call&& call) {
    std::lock_guard lock(mutex_);
    // A kept connection may only have gone stale, so its server gets a second turn.
    for (auto turns = servers_.size() + (client_ ? 1 : 0);;) {
      const auto& server = servers_[current_];
      try {
        if (!client_) connect(server);
        return call(*client_);
      } catch (const apache::thrift::TException& error) {
        if (is_answer(error) && !another_may_answer(error)) throw;  // the connection is still good
        client_.reset();  // closes the socket, or a late reply could be taken for the next call's
        if (!another_may_answer(error)) throw;
        std::cerr << server.host << ':' << server.port << " failed: " << error.what() << '\n';
        current_ = (current_ + 1) % servers_.size();
        if (--turns == 0) throw;
      }
    }
  }

 private:
  struct Address {
    std::string host;
    uint16_t port;
  };

  void connect(const Address& server) {
    auto socket = std::make_shared<apache::thrift::transport::TSocket>(server.host, server.port);
    socket->setConnTimeout(timeout_ms_);
    socket->setSendTimeout(timeout_ms_);
    socket->setRecvTimeout(timeout_ms_);
    socket->open();
    client_ = std::make_unique<snowflaked::SnowflakedClient>(dialect_(socket));
  }

  static Protocol framed_binary(Transport socket) {
    return std::make_shared<apache::thrift::protocol::TBinaryProtocol>(
        std::make_shared<apache::thrift::transport::TFramedTransport>(socket));
  }

  // Whether the server sent this error. Thrift makes the other kinds of TApplicationException itself.
  static bool is_answer(const apache::thrift::TException& error) {
    if (auto sent = dynamic_cast<const apache::thrift::TApplicationException*>(&error)) {
      return sent->getType() == apache::thrift::TApplicationException::INTERNAL_ERROR;
    }
    return !dynamic_cast<const apache::thrift::transport::TTransportException*>(&error) &&
           !dynamic_cast<const apache::thrift::protocol::TProtocolException*>(&error);
  }

  static bool another_may_answer(const apache::thrift::TException& error) {
    if (dynamic_cast<const apache::thrift::TApplicationException*>(&error)) {
      std::string_view message = error.what();  // get_id names its error in the message
      return message.find("InvalidSystemClock") == 0 || message.find("Unavailable") == 0;
    }
    return dynamic_cast<const snowflaked::InvalidSystemClock*>(&error) ||
           dynamic_cast<const snowflaked::Unavailable*>(&error) ||
           dynamic_cast<const apache::thrift::transport::TTransportException*>(&error) ||
           dynamic_cast<const apache::thrift::protocol::TProtocolException*>(&error);
  }

  static Address parse(const std::string& server) {
    auto colon = server.rfind(':');
    auto host = server.substr(0, colon);
    auto end = server.data() + server.size();
    uint16_t port = 0;
    if (colon == server.npos || host.empty() ||
        std::from_chars(server.data() + colon + 1, end, port).ptr != end || port == 0) {
      throw std::invalid_argument(server + " is not HOST:PORT.");
    }
    return {host.front() == '[' ? host.substr(1, host.size() - 2) : host, port};
  }

  std::vector<Address> servers_;
  int timeout_ms_;
  Dialect dialect_;
  std::mutex mutex_;
  std::size_t current_ = 0;
  std::unique_ptr<snowflaked::SnowflakedClient> client_;
};
