# A customer can take from the stock, and can pay and buy only as themselves.
version: 3
sources:
  - name: default
    kind: postgres
    tables:
      - table: {schema: public, name: customer}
        select_permissions:
          - role: customer
            permission: {columns: [id, name, balance], filter: {id: {_eq: X-Hasura-User-Id}}}
        update_permissions:
          - role: customer
            permission: {columns: [balance], filter: {id: {_eq: X-Hasura-User-Id}}}
      - table: {schema: public, name: product}
        select_permissions:
          - role: customer
            permission: {columns: [name, price, stock], filter: {}}
        update_permissions:
          - role: customer
            permission: {columns: [stock], filter: {}}
      - table: {schema: public, name: purchase}
        select_permissions:
          - role: customer
            permission: {columns: [id, product, quantity], filter: {customer_id: {_eq: X-Hasura-User-Id}}}
        insert_permissions:
          - role: customer
            permission: {columns: [product, quantity], check: {}, set: {customer_id: X-Hasura-User-Id}}
