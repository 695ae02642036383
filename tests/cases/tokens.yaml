# Tokens in the shapes that issuers send, with made-up values. The test signs each, and adds `exp`.
# Members of `group` see the notes of the tenant that the token names.
- name: Entra ID, access token v2.0
  header: { alg: RS256, typ: JWT }
  tokens: { audience: 5b1e7c52-0a43-4d0e-9c11-2f6a8d3e7b90, user_claim: oid, attributes: { tenant: extn.tenant } }
  group: 0c6d2f19-77be-4a55-8e0d-b3a1c94f5d28
  claims:
    iss: https://login.microsoftonline.com/9d3f41aa-6c20-4b7e-a1d5-08e2c7b6f314/v2.0
    aud: 5b1e7c52-0a43-4d0e-9c11-2f6a8d3e7b90
    azp: e4a09b63-12cf-48d7-b5f0-6d7c3a21e985
    oid: 71f8a2d4-3e96-4c0b-8a57-d09b6e4c13f2
    sub: p3Xq0ZkR8vLw
    tid: 9d3f41aa-6c20-4b7e-a1d5-08e2c7b6f314
    nbf: 1700000000
    scp: notes.read
    ver: "2.0"
    groups: [0c6d2f19-77be-4a55-8e0d-b3a1c94f5d28]
    extn.tenant: "2"
  gives: "3"
- name: Entra ID, too many groups
  header: { alg: RS256, typ: JWT }
  tokens: { audience: "api://notes", attributes: { tenant: tenant } }
  group: staff
  claims: &overage
    iss: https://sts.windows.net/9d3f41aa-6c20-4b7e-a1d5-08e2c7b6f314/
    aud: api://notes
    sub: alice
    tenant: 1
    roles: [staff]
    _claim_names: { groups: src1 }
    _claim_sources: { src1: { endpoint: "https://graph.example/users/alice/getMemberObjects" } }
  gives: "28000"
- name: Entra ID, too many groups, where only app roles are read
  header: { alg: RS256, typ: JWT }
  tokens: { audience: "api://notes", groups_claim: roles, attributes: { tenant: tenant } }
  group: staff
  claims: *overage
  gives: "1"
- name: Cognito, access token
  header: { alg: RS256 }
  tokens: { audience: 3n4b5urk1ft4fl3mg5e62d9ado, user_claim: username, groups_claim: "cognito:groups", attributes: { tenant: tenant } }
  group: staff
  claims: &cognito
    iss: https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_example
    sub: 2d9c6b70-51e3-4f8a-b6c2-7a0e13d48f59
    client_id: 3n4b5urk1ft4fl3mg5e62d9ado
    token_use: access
    scope: openid
    username: guest
    cognito:groups: [staff]
    tenant: "1"
  gives: 1;2
- name: Cognito, access token of another app client
  header: { alg: RS256 }
  tokens: { audience: 7hq2c8vme0s6k1t9x4a5r3n2bd }
  group: staff
  claims: *cognito
  gives: "28000"
- name: Cognito, ID token
  header: { alg: RS256 }
  tokens:
    { audience: 3n4b5urk1ft4fl3mg5e62d9ado, user_claim: "cognito:username", groups_claim: "cognito:groups",
      attributes: { tenant: "custom:tenant" } }
  group: staff
  claims:
    iss: https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_example
    aud: 3n4b5urk1ft4fl3mg5e62d9ado
    token_use: id
    cognito:username: guest
    cognito:groups: [staff]
    custom:tenant: "2"
  gives: "3"
- name: Keycloak, no audience mapper, roles of a client with dots in its name
  header: { alg: EdDSA, typ: JWT }
  tokens:
    { audience: notes.example.com, user_claim: preferred_username, groups_claim: resource_access.notes.example.com.roles,
      attributes: { tenant: tenant } }
  group: staff
  claims:
    iss: https://id.example.com/realms/main
    sub: 8e2a5c17-94d0-4b63-a7f8-1c5d09e6b324
    typ: Bearer
    azp: notes.example.com
    preferred_username: guest
    realm_access: { roles: [offline_access] }
    resource_access: { notes.example.com: { roles: [staff] }, notes: { roles: [] } }
    tenant: 1
  gives: 1;2
- name: Keycloak, with an audience mapper and group paths
  header: { alg: ES384, typ: JWT }
  tokens: { audience: rowgate, attributes: { tenant: tenant } }
  group: /europe/staff
  claims:
    { iss: "https://id.example.com/realms/main", aud: [rowgate, account], azp: web, sub: guest, groups: [/europe/staff], tenant: 2 }
  gives: "3"
- name: Auth0, RFC 9068 profile, claims in a namespace
  header: { alg: PS256, typ: at+jwt }
  tokens:
    { audience: "https://api.example.com", groups_claim: "https://example.com/roles",
      attributes: { tenant: "https://example.com/app.tenant" } }
  group: staff
  claims:
    iss: https://example.eu.auth0.com/
    sub: auth0|64f1c09a7be3
    aud: ["https://api.example.com", "https://example.eu.auth0.com/userinfo"]
    client_id: Yk4tR7wQ
    https://example.com/roles: [staff]
    https://example.com/app: { tenant: 1 }
  gives: 1;2
- name: Supabase, with a signing key
  header: { alg: ES256, typ: JWT }
  tokens: { audience: authenticated, groups_claim: role, attributes: { tenant: app_metadata.tenant } }
  group: authenticated
  claims:
    iss: https://abcdefghij.supabase.co/auth/v1
    aud: authenticated
    sub: c35b7e08-6f21-4d9a-90e4-5a8f2b1d67c3
    role: authenticated
    aal: aal1
    is_anonymous: false
    phone: ""
    amr: [{ method: password, timestamp: 1700000000 }]
    app_metadata: { provider: email, providers: [email], tenant: 2 }
    user_metadata: { tenant: 1 }
  gives: "3"
