"""An error that is the server's answer costs no connection."""

import pytest

from client.languages.examples import BUILD_TIMEOUT_S, in_each_language, run_in_place_of_example
from client.languages.peers import Relay
from snowflaked_client import Client

# Each prints the errors of get_id and of get_ids for a useragent that is over its quota, and then an ID.
PROGRAMS = {
    "cpp": r"""
#include "failover.h"
int main() {
  Failover servers({"ADDRESS"}, std::chrono::seconds(20));
  std::vector<int64_t> ids;
  try { servers.call([](auto& c) { return c.get_id("over"); }); }
  catch (const std::exception& e) { std::cout << e.what() << '\n'; }
  try { servers.call([&](auto& c) { c.get_ids(ids, "over", 1); }); }
  catch (const std::exception& e) { std::cout << e.what() << '\n'; }
  std::cout << servers.call([](auto& c) { return c.get_id("free"); }) << '\n';
}""",
    "ruby": """
require_relative 'failover'
servers = Failover.new(['ADDRESS'], timeout_s: 20)
begin; servers.call { |c| c.get_id('over') }; rescue StandardError => e; puts e.message; end
begin; servers.call { |c| c.get_ids('over', 1) }; rescue StandardError => e; puts e.class; end
puts servers.call { |c| c.get_id('free') }
""",
}


@pytest.mark.timeout(BUILD_TIMEOUT_S)
def test_the_connection_is_kept_after_rate_limited(built, start_server, tmp_path):
    server = start_server("--quota", "over=0.0001")
    with Client(server.address, useragent="over") as client:
        before = client.get_id()

    def connections(language):
        with Relay(server, server, server) as relay:
            program = PROGRAMS[language].replace("ADDRESS", relay.address)
            *errors, id = run_in_place_of_example(language, program, tmp_path).stdout.splitlines()
        assert ["RateLimited" in error for error in errors] == [True, True] and int(id) > before
        return relay.connections

    assert in_each_language(connections, PROGRAMS) == dict.fromkeys(PROGRAMS, 1)
