// Gets an ID and a batch from snowflaked, and looks up a key.

#include <thrift/protocol/TCompactProtocol.h>
#include <thrift/protocol/TMultiplexedProtocol.h>

#include <algorithm>
#include <set>
#include <sstream>

#include "failover.h"

using namespace apache::thrift::protocol;
using namespace apache::thrift::transport;
using namespace std::chrono_literals;

namespace {

constexpr auto kUsage =
    "Usage: example HOST:PORT[,...] RING KEY COUNT [unframed] [compact|nonstrict] [multiplexed]";
constexpr auto kUseragent = "example-cpp";
const std::set<std::string> kWords = {"unframed", "compact", "nonstrict", "multiplexed"};

void run(Failover& servers, const std::string& ring, const std::string& key, int32_t count) {
  int64_t id = servers.call([](auto& client) { return client.get_id(kUseragent); });
  std::cout << "id " << id << '\n';

  std::vector<int64_t> ids;
  servers.call([&](auto& client) { client.get_ids(ids, kUseragent, count); });
  std::cout << "ids";
  for (int64_t each : ids) std::cout << ' ' << each;
  std::cout << '\n';

  std::string owner;
  servers.call([&](auto& client) { client.lookup(owner, ring, key); });
  std::cout << "owner " << owner << '\n';
}

Failover::Dialect dialect(const std::set<std::string>& words) {
  return [words](Failover::Transport socket) {
    Failover::Transport transport = std::make_shared<TFramedTransport>(socket);
    if (words.count("unframed")) transport = std::make_shared<TBufferedTransport>(socket);
    bool strict = !words.count("nonstrict");
    Failover::Protocol protocol = std::make_shared<TBinaryProtocol>(transport, 0, 0, strict, strict);
    if (words.count("compact")) protocol = std::make_shared<TCompactProtocol>(transport);
    if (words.count("multiplexed")) protocol = std::make_shared<TMultiplexedProtocol>(protocol, "Snowflaked");
    return protocol;
  };
}

int fail(int status, const std::string& message) {
  std::cerr << message << '\n';
  return status;
}

}  // namespace

int main(int argc, char** argv) {
  if (argc < 5) return fail(2, kUsage);
  std::vector<std::string> addresses;
  std::istringstream list(argv[1]), number(argv[4]);
  for (std::string address; std::getline(list, address, ',');) addresses.push_back(address);
  std::set<std::string> words(argv + 5, argv + argc);
  int32_t count;
  if (!(number >> count) || !number.eof() || count < 0 ||
      !std::includes(kWords.begin(), kWords.end(), words.begin(), words.end())) {
    return fail(2, kUsage);
  }

  try {
    Failover servers(addresses, 2s, dialect(words));
    run(servers, argv[2], argv[3], count);
  } catch (const snowflaked::NotFound& error) {
    return fail(1, "Not found: " + error.message);
  } catch (const snowflaked::InvalidRequest& error) {
    return fail(2, "Error: " + error.message);
  } catch (const std::exception& error) {
    return fail(2, std::string("Error: ") + error.what());
  }
}
