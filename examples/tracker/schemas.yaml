Ticket:
  title: {str: any, required: true, blank: false}
  state: {str: any, choices: [open, closed], default: open}
  opened: {datetime: any, default: now, immutable: true}
  due: datetime
  blocked_by: {id: Ticket, must_exist: true, on_delete: nullify}
