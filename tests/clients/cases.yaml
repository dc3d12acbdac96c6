# What every client must answer. Each case starts with an empty cache. A step is a call with its
# arguments, and what it `gives` or how it `fails`. `loads` is what its loader returns, which must
# then run. TTLs are in seconds, and are compared to the nearest minute.

values:
  - { call: get, key: a, gives: null }
  - { call: put, key: a, value: hello, gives: true }
  - { call: get, key: a, gives: hello }
  - { call: put, key: "ключ 🔑", value: { hex: "00ff80" }, gives: true }
  - { call: get, key: "ключ 🔑", gives: { hex: "00ff80" } }
  - { call: remove, key: a, gives: true }
  - { call: remove, key: a, gives: false }

a miss, a null and an empty value all differ:
  - { call: put, key: none, value: null, gives: true }
  - { call: put, key: empty, value: "", gives: true }
  - { call: get_entry, key: missing, gives: null }
  - { call: get_entry, key: none, gives: { value: null, ttl: null } }
  - { call: get_entry, key: empty, gives: { value: "", ttl: null } }
  - { call: contains, key: none, gives: true }
  - { call: contains, key: missing, gives: false }
  - { call: put, key: none, value: x, if_equals: "", gives: false }
  - { call: put, key: empty, value: x, if_equals: "", gives: true }

conditions:
  - { call: put, key: a, value: "1", if_present: true, gives: false }
  - { call: put, key: a, value: "1", if_absent: true, gives: true }
  - { call: put, key: a, value: "2", if_absent: true, gives: false }
  - { call: put, key: a, value: "2", if_equals: "1", gives: true }
  - call: swap
    key: a
    value: "3"
    if_equals: "1"
    gives: { stored: false, previous: { value: "2", ttl: null } }
  - { call: swap, key: b, value: "1", gives: { stored: true, previous: null } }
  - { call: remove, key: a, if_equals: "1", gives: false }
  - { call: remove, key: a, if_equals: "2", gives: true }

expiry:
  - { call: put, key: a, value: "1", ttl: 3600, keep_ttl: true, gives: true }
  - { call: put, key: a, value: "2", ttl: 600, keep_ttl: true, gives: true }
  - { call: peek, key: a, gives: { value: "2", ttl: 3600 } }
  - { call: get_entry, key: a, extend_ttl: 600, gives: { value: "2", ttl: 3600 } }
  - { call: get_entry, key: a, extend_ttl: 7200, gives: { value: "2", ttl: 7200 } }
  - { call: set_ttl, key: a, ttl: 3155760000, gives: true }
  - { call: peek, key: a, gives: { value: "2", ttl: 3155760000 } }
  - { call: set_ttl, key: a, ttl: null, gives: true }
  - { call: get_entry, key: a, extend_ttl: 600, gives: { value: "2", ttl: null } }
  - { call: set_ttl, key: missing, ttl: 600, gives: false }
  - { call: put, key: a, value: "3", ttl: 0, fails: rejected 3 }

counters:
  - { call: increment, key: n, delta: "1", ttl: 3600, gives: "1" }
  - { call: increment, key: n, delta: "-5", ttl: 600, gives: "-4" }
  - { call: increment, key: n, delta: "0", gives: "-4" }
  - { call: peek, key: n, gives: { value: "-4", ttl: 3600 } }
  - { call: increment, key: max, delta: "9223372036854775807", gives: "9223372036854775807" }
  - { call: increment, key: max, delta: "1", fails: rejected 11 }
  - { call: increment, key: min, delta: "-9223372036854775808", gives: "-9223372036854775808" }
  - { call: put, key: text, value: "007", gives: true }
  - { call: increment, key: text, delta: "1", fails: rejected 9 }
  - { call: get, key: text, gives: "007" }

json:
  - { call: put_json, key: a, value: { list: [1, 2.5, null], name: "é" }, gives: true }
  - { call: get, key: a, gives: '{"list":[1,2.5,null],"name":"é"}' }
  - { call: get_json, key: a, gives: { list: [1, 2.5, null], name: "é" } }
  - { call: put, key: none, value: null, gives: true }
  - { call: get_json, key: none, gives: null }
  - { call: put, key: bad, value: "{", gives: true }
  - { call: get_json, key: bad, fails: json }

many keys:
  - { call: put_many, entries: [[a, "1"], [b, null], [a, "2"]], ttl: 600, gives: [true, true, true] }
  - { call: put_many, entries: [[a, "3"], [c, "4"]], if_absent: true, gives: [false, true] }
  - { call: get_many, keys: [c, missing, a, b, a], gives: ["4", null, "2", null, "2"] }
  - { call: peek, key: b, gives: { value: null, ttl: 600 } }
  - { call: remove_many, keys: [a, missing, b, a], gives: 2 }
  - { call: get_many, keys: [], gives: [] }
  - { call: get_many, keys: [c, ""], fails: rejected 3 }
  - { call: get_many, keys: [c, missing], partial: true, gives: ["4", null] }
  - { call: get_many, keys: [c, ""], partial: true, fails: rejected 3 }

loading:
  - { call: get_or_load, key: a, loader_fails: true, fails: loader }
  - { call: get_or_load, key: a, ttl: 3600, lease: 3600, loads: "1", gives: "1" }
  - { call: get_or_load, key: a, gives: "1" }
  - { call: peek, key: a, gives: { value: "1", ttl: 3600 } }
  - { call: get_or_load, key: none, loads: null, gives: null }
  - { call: get_or_load, key: none, gives: null }
  - { call: get_or_load_json, key: j, loads: [1, { a: true }], gives: [1, { a: true }] }
  - { call: get_or_load_json, key: j, gives: [1, { a: true }] }
  - { call: get_or_load, key: s, share_failure: true, loader_fails: true, fails: loader }
  - { call: get_or_load, key: s, share_failure: true, loads: "1", gives: "1" }
  - { call: get_or_load, key: own, inner: "1", gives: "outer 1" }
  - { call: get_or_load, key: "", fails: rejected 3 }
  - { call: get_or_load, key: b, ttl: 0, fails: rejected 3 }

refreshing:
  - { call: put, key: a, value: "1", ttl: 600, gives: true }
  - { call: get_or_load, key: a, refresh_before: 60, gives: "1" }
  - { call: get_or_load, key: a, refresh_before: 900, lease: 3600, loader_fails: true, gives: "1" }
  - { call: get_or_load, key: a, refresh_before: 900, ttl: 3600, loads: "2", gives: "2" }
  - { call: get_or_load, key: a, refresh_before: 900, gives: "2" }

tags:
  - { call: put, key: a, value: "1", tags: [red, "ключ"], gives: true }
  - { call: put_many, entries: [[b, "1"], [c, "1"], [d, "1"]], tags: [blue], gives: [true, true, true] }
  - { call: put, key: c, value: "2", gives: true }
  - { call: increment, key: d, delta: "1", gives: "2" }
  - { call: get_or_load, key: e, tags: [blue], loads: "1", gives: "1" }
  - { call: get_or_load, key: f, tags_after: true, loads: "green blue", gives: "green blue" }
  - { call: invalidate_tags, tags: [unused], gives: null }
  - { call: invalidate_tags, tags: [], gives: null }
  - { call: get_many, keys: [a, b, c, d, e, f], gives: ["1", "1", "2", "2", "1", "green blue"] }
  - { call: invalidate_tags, tags: [blue, "ключ"], gives: null }
  - { call: get_many, keys: [a, b, c, d, e, f], gives: [null, null, "2", null, null, null] }
  - { call: put, key: a, value: "1", tags: [""], fails: rejected 3 }
  - { call: invalidate_tags, tags: [""], fails: rejected 3 }
  - { call: get_or_load, key: a, tags: [""], fails: rejected 3 }
  - { call: get_or_load, key: a, tags_after: true, loads: "a  b", fails: rejected 3 }
  - { call: get_or_load, key: a, loads: "1", gives: "1" }

an item's own tags:
  - { call: put_many, entries: [[a, "1", { tags: [own] }], [b, "1"]], tags: [all], gives: [true, true] }
  - { call: invalidate_tags, tags: [all], gives: null }
  - { call: get_many, keys: [a, b], gives: [null, null] }

what frameworks need:
  - { call: increment, key: n, delta: "1", if_present: true, gives: null }
  - { call: contains, key: n, gives: false }
  - { call: put, key: n, value: "-1", gives: true }
  - { call: increment, key: n, delta: "1", if_present: true, gives: "0" }
  - call: put_many
    entries: [[a, "1", { ttl: 600 }], [b, "1"], [c, "1", { ttl: never }]]
    ttl: 3600
    gives: [true, true, true]
  - { call: peek, key: a, gives: { value: "1", ttl: 600 } }
  - { call: peek, key: b, gives: { value: "1", ttl: 3600 } }
  - { call: peek, key: c, gives: { value: "1", ttl: null } }
  - { call: remove_many_found, keys: [c, missing, a, c], gives: [c, a] }
